#include "blas.h"

#include "registry.h"

namespace jaxqp {
namespace {

// The order is that of `_ROUTINES` in library.py.
template <typename T, typename B = Blas<T>>
void Bind(void** next) {
  auto bind = [&](auto&... routine) {
    ((routine = reinterpret_cast<std::decay_t<decltype(routine)>>(*next++)), ...);
  };
  bind(B::gemm, B::gemv, B::syrk, B::trsm, B::trsv, B::potrf);
}

}  // namespace

JAXQP_EXPORT void jaxqp_bind_blas(void** single_precision, void** double_precision) {
  Bind<float>(single_precision);
  Bind<double>(double_precision);
}

}  // namespace jaxqp
