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

// The pivot of a row that depends on the working set, as a share of its squared length.
template <typename T>
constexpr T kNoPivot = sizeof(T) == 8 ? 1e-17 : 1e-8;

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

  typename Seed::Row Decode(V row) const {
    const auto stored = row < T(lower_end), ub = row < T(ub_end), upper = row < T(upper_end);
    const V one = Seed::All(1), sign = stored ? (upper ? one : -one) : (ub ? one : -one);
    return {stored ? (upper ? row : row - T(upper_end - p)) : -one,
            stored ? -one : row - (ub ? Seed::All(lower_end) : Seed::All(ub_end)), row >= 0 ? sign : V{}};
  }
};

// The terms may come from the user, inside a kept seed, so no count or index is taken on trust.
template <typename Seed>
struct Terms {
  using T = typename Seed::T;
  using V = typename Seed::V;
  const Shape<Seed>& shape;
  V *scales, *M, *U, *row, *pivot, *inverse, *length, *count, counts{};
  Index top = 0;

  Terms(const Shape<Seed>& shape, T* terms)
      : shape(shape), scales((V*)terms), M(scales + shape.width), U(M + shape.capacity * shape.width),
        row(U + shape.capacity * shape.span), pivot(row + shape.capacity),
        inverse(pivot + shape.capacity), length(inverse + shape.capacity), count(length + shape.capacity) {}

  static Index Length(const Shape<Seed>& shape) {
    return shape.width + shape.capacity * (shape.width + shape.span + 4) + 1;
  }
  Terms& Read() {
    counts = Valid(*count, shape.capacity + 1), top = Seed::Most(counts);
    return *this;
  }
  V RowAt(Index slot) const { return Valid(row[slot], shape.rows); }
  static V Valid(V index, Index end) {
    return Seed::AsNumber(Seed::AsInteger((index >= 0) & (index <= T(end - 1)) ? index : V{}));
  }
  void Clear(Index slot) {
    for (Index j = 0; j < shape.width; ++j) M[slot * shape.width + j] = V{};
    for (Index k = 0; k < slot; ++k) U[k * shape.span + slot] = V{};
    row[slot] = V{} - 1, pivot[slot] = inverse[slot] = length[slot] = V{};
  }

  // products[v] = M vectors[v], which are all zero before `start`.
  template <int kCount>
  void Times(const V* const* vectors, V* const* products, Index start = 0) const {
    InBands<(kCount > 2 && kRegisters < 32 ? 2 : 4)>(0, top, [&](Index first, auto height) __attribute__((always_inline)) {
      constexpr int kRows = height.value;
      const V* rows[kRows];
      V sums[kCount][kRows];
      for (int r = 0; r < kRows; ++r) rows[r] = M + (first + r) * shape.width;
      Seed::Dots(vectors, rows, start, shape.width, sums);
      ForEach<kCount, kRows>([&](int v, int r) { products[v][first + r] = sums[v][r]; });
    });
  }

  // Overwrites each of kCount vectors w with U⁻ᵀ w.
  template <int kCount>
  void Forward(V* const* vectors) const {
    constexpr int kHeight = kCount > 2 && kRegisters < 32 ? 2 : 4;
    InBands<kHeight>(0, top, [&](Index first, auto height) __attribute__((always_inline)) {
      constexpr int kRows = height.value;
      const V* band = U + first * shape.span;
      const Index span = shape.span, last = top;
      V known[kCount][kRows], *w[kCount];
      ForEach<kCount, kRows>([&](int v, int r) {
        known[v][r] = (w[v] = vectors[v])[first + r];
        for (int c = 0; c < r; ++c) known[v][r] -= band[c * span + first + r] * known[v][c];
        w[v][first + r] = known[v][r];
      });
#pragma GCC ivdep
      for (Index j = first + kRows; j < last; ++j) {
        V values[kCount];
        for (int v = 0; v < kCount; ++v) values[v] = w[v][j];
        ForEach<kRows, kCount>([&](int r, int v) { values[v] -= band[r * span + j] * known[v][r]; });
        for (int v = 0; v < kCount; ++v) w[v][j] = values[v];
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
  using V = typename Seed::V;
  Terms<Seed> terms(shape, terms_in);
  for (Index k = terms.Read().top; k < shape.capacity; ++k) ((V*)on_slots)[k] = V{};
  for (Index k = 0; k < terms.top; ++k)
    ((V*)on_slots)[k] = terms.counts > T(k) ? Seed::Get((V*)on_rows, terms.RowAt(k)) : V{};
}

// Writes the slots' entries into a vector over the rows, in place.
template <typename Seed, typename T = typename Seed::T>
void Scatter(Shape<Seed> shape, T*, T* terms_in, T* on_slots, T* on_rows) {
  using V = typename Seed::V;
  Terms<Seed> terms(shape, terms_in);
  for (Index k = 0, top = terms.Read().top; k < top; ++k)
    Seed::Put((V*)on_rows, terms.RowAt(k), ((V*)on_slots)[k], terms.counts > T(k));
}

}  // namespace
}  // namespace jaxqp::slots
