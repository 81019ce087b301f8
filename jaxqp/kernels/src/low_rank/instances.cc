// Compiled once for each register width, which the build passes as JAXQP_REGISTER_BYTES.
#include "low_rank/products.h"
#include "low_rank/qr.h"

namespace jaxqp {
namespace {

using namespace low_rank;

template <typename R>
constexpr NamedKernel kKernels[] = {
    {"low_rank_lengths", AsKernel<Measure<typename R::T>>},
    {"low_rank_times_plain", AsKernel<Times<R, kPlain>>},
    {"low_rank_times_magnitudes", AsKernel<Times<R, kMagnitudes>>},
    {"low_rank_combine_plain", AsKernel<Combine<R, kPlain>>},
    {"low_rank_combine_magnitudes", AsKernel<Combine<R, kMagnitudes>>},
    {"low_rank_combine_squares", AsKernel<Combine<R, kSquares>>},
    {"low_rank_norms", AsKernel<Norms<R>>},
    {"low_rank_factor", AsKernel<Factor<R>>},
    {"low_rank_solve", AsKernel<Solve<R>>},
};

}  // namespace

template <>
Kernel FindLowRank<JAXQP_REGISTER_BYTES>(const char* name, int itemsize) {
  return itemsize == 8 ? Lookup(kKernels<Register<double, JAXQP_REGISTER_BYTES>>, name)
                       : Lookup(kKernels<Register<float, JAXQP_REGISTER_BYTES>>, name);
}

}  // namespace jaxqp
