// What the working set needs of a dense back end: the two halves of a solve with its factor
// H = L Lᵀ, its rows, and sums along vectors.
//
// V is one number of every problem of the group. Each sum runs in the order of its index, so no
// problem's result depends on what the other lanes hold.
#pragma once

#include "lanes/cholesky.h"
#include "rows/ldl.h"
#include "slots/members.h"

namespace jaxqp::slots {
namespace {

// A row of the stacked constraints: ± a stored row of C, ± a unit vector, or with sign 0, none.
// The index that does not apply is -1.
template <typename R>
struct StackedRow {
  typename R::V stored, variable, sign;
};

template <typename R>
struct InLanes : Members<R> {
  using T = typename R::T;
  using V = typename R::V;
  using Row = StackedRow<R>;
  lanes::Shape<R> shape;
  Index width;  // of a vector over the variables

  InLanes(const Index* sizes, Threads* threads) : shape(sizes, threads), width(shape.n) {}

  // Gives the factor's pivots, and fills in the `scales` that the halves of a solve are given.
  void Pivots(T* factor, V* pivots, V*) const {
    for (Index j = 0; j < width; ++j) {
      const V inverse = ((V*)factor)[lanes::Triangle(j) + j];
      pivots[j] = 1 / (inverse * inverse);
    }
  }
  void Load(const V* vector, V* padded) const {
    for (Index j = 0; j < width; ++j) padded[j] = vector[j];
  }
  void LoadRow(T* values, const Row& row, V* __restrict to) const {
    V place{};
    for (Index j = 0; j < width; ++j, place += 1) to[j] = row.variable == place ? row.sign : V{};
    if (!this->Any(row.stored >= 0)) return;
    const auto stored = this->AsInteger(Max(V{}, row.stored));
    const V sign = row.stored >= 0 ? row.sign : V{}, *from[R::kCount];
    decltype(stored + 0) lanes;
    for (int lane = 0; lane < R::kCount; ++lane)
      from[lane] = shape.C(values) + stored[lane] * width, lanes[lane] = lane;
    for (Index j = 0; j < width; ++j) {
      V entry = from[0][j];
#pragma GCC unroll 16
      for (int lane = 1; lane < R::kCount; ++lane) entry = lanes == lane ? from[lane][j] : entry;
      to[j] += sign * entry;
    }
  }
  template <int kCount>
  void Forward(T* factor, const V*, V* const* vectors, Index first) const {
    lanes::Forward<R, kCount>(width, (V*)factor, vectors, first);
  }
  // x = -L⁻ᵀ u, and C x. The scratch has two vectors.
  void Step(T* values, T* factor, const V*, const V* u, V* x, V* Cx, V*) const {
    for (Index j = 0; j < width; ++j) x[j] = -u[j];
    lanes::Backward<R>(width, (V*)factor, x);
    lanes::Sweep<false>(shape, values, x, [&](Index i, V dot) { Cx[i] = dot; }, Skip{}, nullptr);
  }

  // sums[r][c] = a[r] · b[c], over the entries from `first` to `last`.
  template <int kRows, int kColumns>
  static inline __attribute__((always_inline)) void Dots(const V* const* a, const V* const* b,
                                                         Index first, Index last,
                                                         V (&sums)[kRows][kColumns]) {
    ForEach<kRows, kColumns>([&](int r, int c) { sums[r][c] = V{}; });
    for (Index j = first; j < last; ++j)
      ForEach<kRows, kColumns>([&](int r, int c) { sums[r][c] += a[r][j] * b[c][j]; });
  }
};

template <typename R>
struct Alone : Members<Number<typename R::T>> {
  using T = typename R::T;
  using V = T;
  using Row = StackedRow<Number<T>>;
  rows::Shape<R> shape;
  Index width;

  Alone(const Index* sizes, Threads* threads) : shape(sizes, threads), width(shape.width) {}

  // This back end has H = Uᵀ D U, so L = Uᵀ √D, and the scales are 1 / √D.
  void Pivots(T* factor, T* pivots, T* scales) const {
    const rows::Factors<T> factors(shape, factor);
    shape.Clear(scales);
    for (Index j = 0; j < shape.n; ++j)
      pivots[j] = factors.pivots[j], scales[j] = Root(factors.inverses[j]);
  }
  void Load(const T* vector, T* padded) const { shape.Pad(vector, padded); }
  void LoadRow(T* values, Row row, T* __restrict to) const {
    if (row.stored < 0) {
      shape.Clear(to)[Index(Max(T(0), row.variable))] = row.sign;
      return;
    }
    const T* from = shape.C(values)[Index(row.stored)];
    for (Index j = 0; j < width; j += R::kCount) R::At(to + j) = row.sign * R::At(from + j);
  }
  template <int kCount>
  void Forward(T* factor, const T* scales, T* const* vectors, Index first) const {
    rows::Forward<R, kCount>(shape, rows::Factors<T>(shape, factor), vectors, first);
    for (int v = 0; v < kCount; ++v)
      for (Index j = 0; j < width; j += R::kCount) R::At(vectors[v] + j) *= R::At(scales + j);
  }
  void Step(T* values, T* factor, const T* scales, const T* u, T* x, T* Cx, T* scratch) const {
    T* padded = scratch + width;
    for (Index j = 0; j < width; j += R::kCount) R::At(scratch + j) = -R::At(u + j) * R::At(scales + j);
    rows::Backward(shape, rows::Factors<T>(shape, factor), scratch, padded);
    rows::Sweep<R, false>(shape.C(values), padded, [&](Index i, T dot) { Cx[i] = dot; }, Skip{}, nullptr);
    shape.Unpad(padded, x);
  }

  template <int kRows, int kColumns>
  static inline __attribute__((always_inline)) void Dots(const T* const* a, const T* const* b,
                                                         Index first, Index last,
                                                         T (&sums)[kRows][kColumns]) {
    typename R::V parts[kRows][kColumns] = {};
    Index j = first;
    for (; j + R::kCount <= last; j += R::kCount)
      ForEach<kRows, kColumns>([&](int r, int c) { parts[r][c] += R::At(a[r] + j) * R::At(b[c] + j); });
    for (int r = 0; r < kRows; ++r) {
      typename R::V four[4] = {};
      T totals[4];
      for (int c = 0; c < kColumns; ++c) four[c] = parts[r][c];
      rows::JoinLanes<R, kColumns == 3 ? 4 : kColumns>(four, rows::kAdd, totals);
      for (int c = 0; c < kColumns; ++c) sums[r][c] = totals[c];
    }
    for (; j < last; ++j) ForEach<kRows, kColumns>([&](int r, int c) { sums[r][c] += a[r][j] * b[c][j]; });
  }
};

}  // namespace
}  // namespace jaxqp::slots
