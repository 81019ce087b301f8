// Compiled once for each register width, which the build passes as JAXQP_REGISTER_BYTES.
// Width 0 is the lone problem.
#include "cholesky.h"
#include "layout.h"

namespace jaxqp::lanes {

template <typename T, int kBytes>
const Table<T>& TableFor() {
#if JAXQP_REGISTER_BYTES
  using L = Lanes<T, kBytes>;
#else
  using L = OneLane<T>;
#endif
  static constexpr Table<T> table{Pack<L>,   Norms<L>, Scale<L>, Multiply<L>,
                                  Factor<L>, Solve<L>, Reduce<L>};
  return table;
}

template const Table<float>& TableFor<float, JAXQP_REGISTER_BYTES>();
template const Table<double>& TableFor<double, JAXQP_REGISTER_BYTES>();

}  // namespace jaxqp::lanes
