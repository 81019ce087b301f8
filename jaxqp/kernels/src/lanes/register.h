// One SIMD register of problems, and strided access to the vectors of a chunk.
//
// The kernel headers are compiled once per instruction set. They keep to internal linkage and
// use no library functions, so the linker can never swap in code for a wider set.
#pragma once

#include "table.h"

namespace jaxqp::lanes {
namespace {

template <typename V>
inline V Abs(V v) {
  return v < 0 ? -v : v;
}

// Ignores a NaN in `candidate`.
template <typename V>
inline V Max(V best, V candidate) {
  return candidate > best ? candidate : best;
}

inline float Root(float v) { return __builtin_sqrtf(v); }
inline double Root(double v) { return __builtin_sqrt(v); }
inline Index Triangle(Index row) { return row * (row + 1) / 2; }
inline Index Strips(Index rows) { return (rows + kStrip - 1) / kStrip; }

template <typename Scalar, int kBytes>
struct Lanes {
  using T = Scalar;
  static constexpr int kCount = kBytes / sizeof(T);
  typedef T V __attribute__((vector_size(kBytes), aligned(sizeof(T))));
  static T Lane(V v, int lane) { return v[lane]; }
  static void SetLane(V& v, int lane, T value) { v[lane] = value; }
};

// A lone problem: a register of one lane.
template <typename Scalar>
struct OneLane {
  using T = Scalar;
  using V = Scalar;
  static constexpr int kCount = 1;
  static T Lane(V v, int) { return v; }
  static void SetLane(V& v, int, T value) { v = value; }
};

// The registers of one group within a (length, batch) array.
template <typename L>
struct Strided {
  using V = typename L::V;
  const typename L::T* base;
  Index batch, length;
  V& operator[](Index i) const { return *(V*)(base + i * batch); }
  V OrZero(Index i) const { return i < length ? (*this)[i] : V{}; }
  void CopyTo(V* to) const {
    for (Index i = 0; i < length; ++i) to[i] = (*this)[i];
  }
  void CopyFrom(const V* from) const {
    for (Index i = 0; i < length; ++i) (*this)[i] = from[i];
  }
};

}  // namespace
}  // namespace jaxqp::lanes
