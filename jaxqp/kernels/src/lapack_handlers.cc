// Dense kernels for problems too large for the lanes: BLAS and LAPACK, one problem at a time.
//
// Matrices are (batch, rows, n) by rows, which BLAS reads as their transposes. Vectors are
// (length, batch), so BLAS strides over them.
#include <algorithm>
#include <cmath>

#include "blas.h"
#include "buffers.h"

namespace jaxqp {
namespace {

constexpr int kPanel = 256;  // weighted rows of C that go into one rank update

struct Sizes {
  int batch, m, n;
  explicit Sizes(const In& C) : batch(C.dimensions()[0]), m(C.dimensions()[1]), n(C.dimensions()[2]) {}
  template <typename T>
  T* Matrix(const In& stack, int member) const {
    return Data<T>(stack) + member * stack.dimensions()[1] * n;
  }
};

template <typename Body>
ffi::Error ForEachMember(const In& C, Body body) {
  return ByPrecision(C, [&](auto zero) {
    const Sizes size(C);
    for (int member = 0; member < size.batch; ++member) body(zero, size, member);
    return ffi::Error::Success();
  });
}

// y += M x for a matrix of `rows` rows, or y += Mᵀ x.
template <typename T>
void AddProduct(bool transposed, const T* M, int rows, Sizes size, const T* x, T* y) {
  const T one = 1;
  if (rows == 0) return;
  Blas<T>::gemv(transposed ? "N" : "T", &size.n, &rows, &one, M, &size.n, x, &size.batch, &one, y,
                &size.batch);
}

void Clear(Out& buffer) { std::fill_n(Data<char>(buffer), buffer->size_bytes(), 0); }

ffi::Error Multiply(In P, In C, In x, In z, Out Px, Out Cx, Out Ctz) {
  Clear(Px), Clear(Cx), Clear(Ctz);
  return ForEachMember(C, [&](auto zero, Sizes size, int k) {
    using T = decltype(zero);
    AddProduct(false, size.Matrix<T>(P, k), size.n, size, Data<T>(x) + k, Data<T>(Px) + k);
    AddProduct(false, size.Matrix<T>(C, k), size.m, size, Data<T>(x) + k, Data<T>(Cx) + k);
    AddProduct(true, size.Matrix<T>(C, k), size.m, size, Data<T>(z) + k, Data<T>(Ctz) + k);
  });
}

ffi::Error Factor(In P, In C, In diagonal, In weights, Out factor, Out ok, double boost) {
  return ForEachMember(C, [&](auto zero, Sizes size, int k) {
    using T = decltype(zero);
    const std::int64_t n = size.n;
    const T one = 1;
    T* H = size.Matrix<T>(*factor, k);
    T* panel = static_cast<T*>(ThreadScratch(kPanel * n * sizeof(T)));
    std::copy_n(size.Matrix<T>(P, k), n * n, H);
    for (int i = 0; i < size.m;) {
      int count = 0;
      for (; i < size.m && count < kPanel; ++i) {
        const T root = std::sqrt(Data<T>(weights)[std::int64_t{i} * size.batch + k]);
        const T* row = size.Matrix<T>(C, k) + i * n;
        if (root != 0) std::transform(row, row + n, panel + count++ * n, [=](T v) { return root * v; });
      }
      if (count) Blas<T>::syrk("L", "N", &size.n, &count, &one, panel, &size.n, &one, H, &size.n);
    }
    for (std::int64_t i = 0; i < n; ++i)
      H[i * n + i] = (H[i * n + i] + Data<T>(diagonal)[i * size.batch + k]) * T(boost);
    int info;
    Blas<T>::potrf("L", &size.n, H, &size.n, &info);
    if (info != 0) H[n * n - 1] = NAN;  // so that no solve with it looks valid
    Data<bool>(ok)[k] = std::isfinite(H[n * n - 1]);
  });
}

ffi::Error Solve(In C, In factor, In weights, In rx, In rz, Out dx, Out dz) {
  std::copy_n(Data<char>(rx), rx.size_bytes(), Data<char>(dx));
  return ForEachMember(C, [&](auto zero, Sizes size, int k) {
    using T = decltype(zero);
    const T *w = Data<T>(weights) + k, *r = Data<T>(rz) + k, *L = size.Matrix<T>(factor, k);
    T *x = Data<T>(dx) + k, *z = Data<T>(dz) + k;
    const std::int64_t end = std::int64_t{size.m} * size.batch;
    for (std::int64_t i = 0; i < end; i += size.batch) z[i] = w[i] * r[i];
    AddProduct(true, size.Matrix<T>(C, k), size.m, size, z, x);
    Blas<T>::trsv("L", "N", "N", &size.n, L, &size.n, x, &size.batch);
    Blas<T>::trsv("L", "T", "N", &size.n, L, &size.n, x, &size.batch);
    for (std::int64_t i = 0; i < end; i += size.batch) z[i] = -r[i];
    AddProduct(false, size.Matrix<T>(C, k), size.m, size, x, z);
    for (std::int64_t i = 0; i < end; i += size.batch) z[i] *= w[i];
  });
}

JAXQP_HANDLER(lapack_multiply, Multiply, Buffers<4, 3>());
JAXQP_HANDLER(lapack_factor, Factor, Buffers<4, 2>().Attr<double>("boost"));
JAXQP_HANDLER(lapack_solve, Solve, Buffers<5, 2>());

}  // namespace
}  // namespace jaxqp
