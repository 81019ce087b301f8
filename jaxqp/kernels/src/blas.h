// SciPy's BLAS and LAPACK (Fortran conventions, 32-bit integers), bound once by the loader.
#pragma once

namespace jaxqp {

template <typename T>
struct Blas {
  using Flag = const char*;
  using Int = const int*;
  using In = const T*;
  static inline void (*gemm)(Flag, Flag, Int, Int, Int, In, In, Int, In, Int, In, T*, Int);
  static inline void (*gemv)(Flag, Int, Int, In, In, Int, In, Int, In, T*, Int);
  static inline void (*syrk)(Flag, Flag, Int, Int, In, In, Int, In, T*, Int);
  static inline void (*trsm)(Flag, Flag, Flag, Flag, Int, Int, In, In, Int, T*, Int);
  static inline void (*trsv)(Flag, Flag, Flag, Int, In, Int, T*, Int);
  static inline void (*potrf)(Flag, Int, T*, Int, int*);
};

}  // namespace jaxqp
