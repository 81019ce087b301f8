// Compiled once for each register width, which the build passes as JAXQP_REGISTER_BYTES.
#include "lanes/cholesky.h"
#include "lanes/scaling.h"
#include "reductions.h"
#include "rows/ldl.h"
#include "rows/scaling.h"
#include "slots/joining.h"
#include "slots/leaving.h"
#include "slots/solves.h"

namespace jaxqp {
namespace {

// The kernels of the working set, for one of the two dense back ends.
#define JAXQP_SLOTS(prefix, Seed)                                \
  {prefix "_slots_lengths", AsKernel<slots::Measure<Seed>>},     \
      {prefix "_slots_reset", AsKernel<slots::Reset<Seed>>},     \
      {prefix "_slots_join", AsKernel<slots::Join<Seed>>},       \
      {prefix "_slots_leave", AsKernel<slots::Leave<Seed>>},     \
      {prefix "_slots_begin", AsKernel<slots::Begin<Seed>>},     \
      {prefix "_slots_dual", AsKernel<slots::Dual<Seed>>},       \
      {prefix "_slots_primal", AsKernel<slots::Primal<Seed>>},   \
      {prefix "_slots_gather", AsKernel<slots::Gather<Seed>>},   \
      {prefix "_slots_scatter", AsKernel<slots::Scatter<Seed>>}

template <typename R>
constexpr NamedKernel kKernels[] = {
    {"lanes_lengths", AsKernel<lanes::Measure<R>>},
    {"lanes_pack", AsKernel<lanes::Pack<R>>},
    {"lanes_norms", AsKernel<lanes::Norms<R>>},
    {"lanes_scale", AsKernel<lanes::Scale<R>>},
    {"lanes_multiply", AsKernel<lanes::Multiply<R, false>>},
    {"lanes_magnitudes", AsKernel<lanes::Multiply<R, true>>},
    {"lanes_factor", AsKernel<lanes::Factor<R>>},
    {"lanes_solve", AsKernel<lanes::Solve<R>>},
    {"lanes_reduce", ReduceAll<R>},
    {"rows_lengths", AsKernel<rows::Measure<R>>},
    {"rows_pack", AsKernel<rows::Pack<R>>},
    {"rows_norms", AsKernel<rows::Norms<R>>},
    {"rows_scale", AsKernel<rows::Scale<R>>},
    {"rows_multiply", AsKernel<rows::Multiply<R, false>>},
    {"rows_magnitudes", AsKernel<rows::Multiply<R, true>>},
    {"rows_factor", AsKernel<rows::Factor<R>>},
    {"rows_solve", AsKernel<rows::Solve<R>>},
    {"rows_submatrix", AsKernel<rows::Submatrix<R>>},
    {"rows_reduce", ReduceAll<Number<typename R::T>>},
    JAXQP_SLOTS("lanes", slots::InLanes<R>),
    JAXQP_SLOTS("rows", slots::Alone<R>),
};

}  // namespace

template <>
Kernel FindForRegisters<JAXQP_REGISTER_BYTES>(const char* name, int itemsize) {
  return itemsize == 8 ? Lookup(kKernels<Register<double, JAXQP_REGISTER_BYTES>>, name)
                       : Lookup(kKernels<Register<float, JAXQP_REGISTER_BYTES>>, name);
}

}  // namespace jaxqp
