// The rows of a working set on a dense seed H = L Lᵀ, and the factor of their Schur complement.
//
// A row c takes the next free slot, and is kept there as L⁻¹c. Those vectors are the rows of M, and
// M Mᵀ = Uᵀ D U, where U has a unit diagonal that is not stored. Each problem has its own count of
// slots. Up to the largest count in the group, its other slots hold zeros, and take no part.
#pragma once

#include "slots/seeds.h"

namespace jaxqp::slots {
namespace {

constexpr int kChunk = 4;  // Rows join this many at a time, in one pass over L, M and U.

// A row depends on the working set if its pivot is less than this share of its squared length.
template <typename T>
constexpr T kDependent = sizeof(T) == 8 ? 1e-11 : 1e-5;

template <typename T, typename V>
inline T& Lane(V& v, int lane) {
  return ((T*)&v)[lane];
}

// The sizes are n and m, then p and the end of each block of stacked rows, then the number of slots.
template <typename Seed>
struct Shape : Seed {
  using T = typename Seed::T;
  using V = typename Seed::V;
  Index n, m, p, upper_end, lower_end, ub_end, rows, capacity, span;

  // Rows of U that lay a multiple of 1 kB apart would compete for a few sets of the cache.
  Shape(const Index* sizes, Threads* threads)
      : Seed(sizes, threads), n(sizes[0]), m(sizes[1]), p(sizes[2]), upper_end(sizes[3]),
        lower_end(sizes[4]), ub_end(sizes[5]), rows(sizes[6]), capacity(sizes[7]), span(capacity | 1) {}

  Row Decode(Index row) const {
    if (row < upper_end) return {row, 0, 1};
    if (row < lower_end) return {row - upper_end + p, 0, -1};
    return row < ub_end ? Row{-1, row - lower_end, 1} : Row{-1, row - ub_end, -1};
  }
};

// The terms may come from the user, inside a kept seed, so no count or index is taken on trust.
template <typename Seed>
struct Terms {
  using T = typename Seed::T;
  using V = typename Seed::V;
  const Shape<Seed>& shape;
  V *scales, *M, *U, *row, *pivot, *inverse, *length, *count;
  Index counts[Seed::kLanes], top = 0;

  Terms(const Shape<Seed>& shape, T* terms)
      : shape(shape), scales((V*)terms), M(scales + shape.width), U(M + shape.capacity * shape.width),
        row(U + shape.capacity * shape.span), pivot(row + shape.capacity),
        inverse(pivot + shape.capacity), length(inverse + shape.capacity), count(length + shape.capacity) {}

  static Index Length(const Shape<Seed>& shape) {
    return shape.width + shape.capacity * (shape.width + shape.span + 4) + 1;
  }
  Terms& Read() {
    top = 0;
    for (int lane = 0; lane < Seed::kLanes; ++lane) {
      const T given = Lane<T>(*count, lane);
      counts[lane] = given >= 0 && given <= shape.capacity ? Index(given) : 0;
      top = Max(top, counts[lane]);
    }
    return *this;
  }
  void Write() {
    for (int lane = 0; lane < Seed::kLanes; ++lane) Lane<T>(*count, lane) = counts[lane];
  }
  Index RowAt(Index slot, int lane) const {
    const T given = Lane<T>(row[slot], lane);
    return given >= 0 && given < shape.rows ? Index(given) : 0;
  }
  void Clear(Index slot) {
    for (Index j = 0; j < shape.width; ++j) M[slot * shape.width + j] = V{};
    for (Index k = 0; k < slot; ++k) U[k * shape.span + slot] = V{};
    row[slot] = V{} - 1, pivot[slot] = inverse[slot] = length[slot] = V{};
  }

  // products[v] = M vectors[v].
  template <int kCount>
  void Times(const V* const* vectors, V* const* products) const {
    InBands<(kCount > 2 ? 2 : 4)>(0, top, [&](Index first, auto height) __attribute__((always_inline)) {
      constexpr int kRows = height.value;
      const V* rows[kRows];
      V sums[kCount][kRows];
      for (int r = 0; r < kRows; ++r) rows[r] = M + (first + r) * shape.width;
      Seed::Dots(vectors, rows, 0, shape.width, sums);
      ForEach<kCount, kRows>([&](int v, int r) { products[v][first + r] = sums[v][r]; });
    });
  }

  // Overwrites w with U⁻ᵀ w.
  void Forward(V* __restrict w) const {
    InBands<4>(0, top, [&](Index first, auto height) __attribute__((always_inline)) {
      constexpr int kRows = height.value;
      const V* band = U + first * shape.span;
      const Index span = shape.span, last = top;
      V known[kRows];
      for (int r = 0; r < kRows; ++r) {
        known[r] = w[first + r];
        for (int c = 0; c < r; ++c) known[r] -= band[c * span + first + r] * known[c];
        w[first + r] = known[r];
      }
      for (Index j = first + kRows; j < last; ++j) {
        V value = w[j];
        for (int r = 0; r < kRows; ++r) value -= band[r * span + j] * known[r];
        w[j] = value;
      }
    });
  }

  // Overwrites w with U⁻¹ w.
  void Backward(V* w) const {
    for (Index first = (top + 3) / 4 * 4 - 4; first >= 0; first -= 4)
      WithConstant<4>(Least(top - first, 4), [&](auto height) __attribute__((always_inline)) {
        constexpr int kRows = height.value;
        const V* rows[kRows];
        V sums[1][kRows];
        for (int r = 0; r < kRows; ++r) rows[r] = U + (first + r) * shape.span;
        Seed::Dots(&w, rows, first + kRows, top, sums);
        for (int r = kRows - 1; r >= 0; --r) {
          V value = w[first + r] - sums[0][r];
          for (int c = kRows - 1; c > r; --c) value -= rows[r][first + c] * sums[0][c];
          w[first + r] = sums[0][r] = value;
        }
      });
  }
};

// The lengths of the terms, of a vector over the variables, and of the scratch of `Join` and the rest.
template <typename Seed>
void Measure(Shape<Seed> shape, Lengths* lengths) {
  *lengths = {Terms<Seed>::Length(shape), shape.width,
              kChunk * (shape.width + shape.capacity) + shape.rows, 2 * shape.width + shape.capacity};
}

// An empty working set. The size after the others says whether the unused terms must be zero.
template <typename Seed, typename T = typename Seed::T>
void Reset(Shape<Seed> shape, T* factor, T* terms_out, T* pivots) {
  using V = typename Seed::V;
  if (((const Index*)shape.shape.given)[6])
    __builtin_memset(terms_out, 0, Terms<Seed>::Length(shape) * sizeof(V));
  Terms<Seed> terms(shape, terms_out);
  *terms.count = V{};
  shape.Pivots(factor, (V*)pivots, terms.scales);
}

// The entries of a vector over the rows that belong to the slots, and zero for the free ones.
template <typename Seed, typename T = typename Seed::T>
void Gather(Shape<Seed> shape, T* terms_in, T* on_rows, T* on_slots) {
  Terms<Seed> terms(shape, terms_in);
  terms.Read();
  for (Index k = 0; k < shape.capacity; ++k) ((typename Seed::V*)on_slots)[k] = typename Seed::V{};
  for (int lane = 0; lane < Seed::kLanes; ++lane)
    for (Index k = 0; k < terms.counts[lane]; ++k)
      on_slots[k * Seed::kLanes + lane] = on_rows[terms.RowAt(k, lane) * Seed::kLanes + lane];
}

// Writes the slots' entries into a vector over the rows, in place.
template <typename Seed, typename T = typename Seed::T>
void Scatter(Shape<Seed> shape, T*, T* terms_in, T* on_slots, T* on_rows) {
  Terms<Seed> terms(shape, terms_in);
  terms.Read();
  for (int lane = 0; lane < Seed::kLanes; ++lane)
    for (Index k = 0; k < terms.counts[lane]; ++k)
      on_rows[terms.RowAt(k, lane) * Seed::kLanes + lane] = on_slots[k * Seed::kLanes + lane];
}

}  // namespace
}  // namespace jaxqp::slots
