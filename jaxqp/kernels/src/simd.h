// SIMD registers, as the compiler's vector types.
//
// The kernel headers are compiled once per instruction set. They keep to internal linkage and use
// no library functions, so the linker can never swap in code for a wider set.
#pragma once

#include "kernel.h"

namespace jaxqp {
namespace {

template <typename Scalar, int kBytes>
struct Register {
  using T = Scalar;
  static constexpr int kCount = kBytes / sizeof(T);
  typedef T V __attribute__((vector_size(kBytes), aligned(sizeof(T))));

  static V& At(T* address) { return *(V*)address; }
  static const V& At(const T* address) { return *(const V*)address; }

  // kCount numbers of either floating-point type.
  template <typename Source>
  static V Convert(const Source* address) {
    return __builtin_convertvector((Register<Source, kCount * sizeof(Source)>::At(address)), V);
  }
};

// A plain number in the place of a register.
template <typename Scalar>
struct Number {
  using T = Scalar;
  using V = Scalar;
  static constexpr int kCount = 1;
};

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

// These three take a register or a plain number.
template <typename V>
inline V Abs(V v) {
  if constexpr (sizeof(V) <= 8) {
    return sizeof(V) == 4 ? __builtin_fabsf(v) : __builtin_fabs(v);
  } else {
    using Bits = decltype(v < v);
    return (V)((Bits)v & ~(Bits)(-V{}));
  }
}

template <bool kMagnitude, typename V>
inline V AbsIf(V v) {
  if constexpr (kMagnitude) return Abs(v);
  return v;
}

// Ignores a NaN in `candidate`.
template <typename V>
inline V Max(V best, V candidate) {
  return candidate > best ? candidate : best;
}

inline float Root(float v) { return __builtin_sqrtf(v); }
inline double Root(double v) { return __builtin_sqrt(v); }
inline Index Least(Index a, Index b) { return a < b ? a : b; }
inline Index RoundUp(Index count, Index step) { return (count + step - 1) / step * step; }

template <int kValue>
struct Constant {
  static constexpr int value = kValue;
};

// Calls `body` with `count`, which is from 1 to kMost, as a constant.
template <int kMost, typename Body>
inline __attribute__((always_inline)) void WithConstant(Index count, Body body) {
  if (count == kMost) return body(Constant<kMost>{});
  if constexpr (kMost > 1) WithConstant<kMost - 1>(count, body);
}

// Calls `body(top, height)` for each band of rows, with the height known at compile time.
template <int kHeight, typename Body>
inline __attribute__((always_inline)) void InBands(Index top, Index end, Body body) {
  for (; top + kHeight <= end; top += kHeight) body(top, Constant<kHeight>{});
  WithConstant<kHeight - 1>(end - top, [&](auto height) { body(top, height); });
}

// Calls `body(row, column)` for each entry of a tile, in order and unrolled.
template <int kRows, int kColumns, typename Body>
inline __attribute__((always_inline)) void ForEach(Body body) {
#pragma GCC unroll 8
  for (int r = 0; r < kRows; ++r)
#pragma GCC unroll 8
    for (int c = 0; c < kColumns; ++c) body(r, c);
}

}  // namespace
}  // namespace jaxqp
