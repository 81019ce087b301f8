// Condensing P + diag(d) + Cᵀ diag(w) C, its Cholesky factor, and solving with that.
//
// The factor is a lower triangle by rows, with the reciprocals of the pivots on its diagonal,
// and then the weights w.
#pragma once

#include "lanes/products.h"

namespace jaxqp::lanes {
namespace {

constexpr int kTile = kRegisters == 32 ? 4 : 3;  // A tile of sums and its operands fit in registers.

// A block of the triangle held in registers. One on the diagonal has only its lower half.
template <typename R, int kRows, bool kOnDiagonal>
struct Tile {
  using V = typename R::V;
  static constexpr int kColumns = kOnDiagonal ? kRows : kTile;
  V* rows[kRows];
  V at[kRows][kColumns];

  template <typename Body>
  static inline __attribute__((always_inline)) void Each(Body body) {
#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r)
#pragma GCC unroll 4
      for (int c = 0; c < kColumns; ++c)
        if (!kOnDiagonal || c <= r) body(r, c);
  }
  Tile(V* triangle, Index top, Index left) {
    for (int r = 0; r < kRows; ++r) rows[r] = triangle + Triangle(top + r) + left;
    Each([&](int r, int c) { at[r][c] = rows[r][c]; });
  }
  void Store() {
    Each([&](int r, int c) { rows[r][c] = at[r][c]; });
  }
};

// Adds the rows `begin` to `end` of C, weighted, to one band of the triangle.
template <typename R, int kRows>
void CondenseBand(Shape<R> shape, typename R::T* values, const typename R::V* weights,
                  const bool* used, Index begin, Index end, Index top, typename R::V* triangle,
                  typename R::V* weighted) {
  using V = typename R::V;
  const V *C = shape.C(values), *rows[kPanel];
  const Extent* extents = shape.extents(values);
  Index count = 0, first = top;
  for (Index i = begin; i < end; ++i) {
    const Extent extent = extents[i / kStrip];
    if (!used[i - begin] || extent.last <= top || extent.first >= top + kRows) continue;
    if (extent.first < first) first = extent.first;
    rows[count] = C + i * shape.n;
    for (int r = 0; r < kRows; ++r) weighted[count * kRows + r] = weights[i] * rows[count][top + r];
    ++count;
  }
  if (count == 0) return;
  auto accumulate = [&](auto tile, Index left) __attribute__((always_inline)) {
    for (Index k = 0; k < count; ++k) {
      const V *a = weighted + k * kRows, *b = rows[k] + left;
      tile.Each([&](int r, int c) { tile.at[r][c] += a[r] * b[c]; });
    }
    tile.Store();
  };
  for (Index left = first / kTile * kTile; left < top; left += kTile)
    accumulate(Tile<R, kRows, false>(triangle, top, left), left);
  accumulate(Tile<R, kRows, true>(triangle, top, top), top);
}

// Turns one tile into its part of the factor, given the finished rows above and tiles to its left.
template <typename R, int kRows, bool kOnDiagonal>
inline void FactorTile(typename R::V* triangle, Index top, Index left) {
  using V = typename R::V;
  Tile<R, kRows, kOnDiagonal> tile(triangle, top, left);
  const V* above[tile.kColumns];
  for (int c = 0; c < tile.kColumns; ++c) above[c] = triangle + Triangle(left + c) + left;
  for (Index k = -left; k < 0; ++k)
    tile.Each([&](int r, int c) { tile.at[r][c] -= tile.rows[r][k] * above[c][k]; });
  tile.Each([&](int r, int c) {
    auto pivot_row = [&](int k) { return kOnDiagonal ? tile.at[c][k] : above[c][k]; };
    V value = tile.at[r][c];
    for (int k = 0; k < c; ++k) value -= tile.at[r][k] * pivot_row(k);
    if (kOnDiagonal && r == c) {
      V root;
      for (int lane = 0; lane < R::kCount; ++lane) root[lane] = Root(value[lane]);
      tile.at[r][c] = 1 / root;
    } else {
      tile.at[r][c] = value * pivot_row(c);
    }
  });
  tile.Store();
}

// `sound` is 1 for a lane whose pivots were all positive and finite, and otherwise 0.
template <typename R, typename T = typename R::T>
void Factor(Shape<R> shape, T* values, T* diagonal_in, T* weights_in, T* factor, T* sound,
            T* scratch) {
  using V = typename R::V;
  const Index n = shape.n;
  const V *diagonal = (V*)diagonal_in, *weights = (V*)weights_in;
  V* triangle = (V*)factor;
  __builtin_memcpy(triangle, shape.P(values), Triangle(n) * sizeof(V));
  for (Index i = 0; i < shape.m; ++i) triangle[Triangle(n) + i] = weights[i];

  for (Index begin = 0; begin < shape.m; begin += kPanel) {
    const Index end = Least(begin + kPanel, shape.m);
    bool used[kPanel];
    for (Index i = begin; i < end; ++i) {
      int lane = 0;
      while (lane < R::kCount && weights[i][lane] == 0) ++lane;
      used[i - begin] = lane < R::kCount;
    }
    InBands<kTile>(0, n, [&](Index top, auto rows) {
      CondenseBand<R, rows.value>(shape, values, weights, used, begin, end, top, triangle, (V*)scratch);
    });
  }
  for (Index i = 0; i < n; ++i) {
    V& entry = triangle[Triangle(i) + i];
    entry = (entry + diagonal[i]) * kPivotBoost<T>;
  }
  InBands<kTile>(0, n, [&](Index top, auto rows) {
    for (Index left = 0; left < top; left += kTile)
      FactorTile<R, rows.value, false>(triangle, top, left);
    FactorTile<R, rows.value, true>(triangle, top, top);
  });
  // A bad pivot spreads NaN to every later one, so the last tells.
  const V last = triangle[Triangle(n) - 1];
  *(V*)sound = (last > 0) & (last - last == 0) ? V{} + 1 : V{};
}

// Overwrites each of kCount vectors with L⁻¹ times it. They are all zero before `first`.
template <typename R, int kCount>
void Forward(Index n, const typename R::V* triangle, typename R::V* const* x, Index first = 0) {
  using V = typename R::V;
  auto band = [&](Index top, auto height) __attribute__((always_inline)) {
    constexpr int kRows = height.value;
    const V* rows[kRows];
    V sums[kRows][kCount];
    for (int r = 0; r < kRows; ++r) rows[r] = triangle + Triangle(top + r);
    ForEach<kRows, kCount>([&](int r, int v) { sums[r][v] = x[v][top + r]; });
    for (Index j = first; j < top; ++j)
      ForEach<kRows, kCount>([&](int r, int v) { sums[r][v] -= rows[r][j] * x[v][j]; });
    ForEach<kRows, kCount>([&](int r, int v) {
      for (int c = 0; c < r; ++c) sums[r][v] -= rows[r][top + c] * sums[c][v];
      x[v][top + r] = sums[r][v] = sums[r][v] * rows[r][top + r];
    });
  };
  InBands<(kCount > 2 ? 2 : 4)>(first, n, band);
}

// Overwrites x with L⁻ᵀ x.
template <typename R>
void Backward(Index n, const typename R::V* triangle, typename R::V* x) {
  using V = typename R::V;
  InBands<4>(0, n, [&](Index from_bottom, auto height) __attribute__((always_inline)) {
    constexpr int kRows = height.value;
    const Index top = n - from_bottom - kRows;
    const V* rows[kRows];
    V known[kRows];
    for (int r = kRows - 1; r >= 0; --r) {
      rows[r] = triangle + Triangle(top + r), known[r] = x[top + r];
      for (int c = kRows - 1; c > r; --c) known[r] -= rows[c][top + r] * known[c];
      x[top + r] = known[r] = known[r] * rows[r][top + r];
    }
    for (Index j = 0; j < top; ++j) {
      V value = x[j];
      for (int r = 0; r < kRows; ++r) value -= rows[r][j] * known[r];
      x[j] = value;
    }
  });
}

// dx = (L Lᵀ)⁻¹ (rx + Cᵀ W rz) and dz = W (C dx - rz).
template <typename R, typename T = typename R::T>
void Solve(Shape<R> shape, T* values, T* factor, T* rx, T* rz_in, T* dx, T* dz_out, T*) {
  using V = typename R::V;
  const V *weights = (V*)factor + Triangle(shape.n), *rz = (V*)rz_in;
  V *x = (V*)dx, *dz = (V*)dz_out;
  for (Index j = 0; j < shape.n; ++j) x[j] = ((V*)rx)[j];
  Sweep<false>(shape, values, nullptr, Skip{}, [&](Index i) { return weights[i] * rz[i]; }, x);
  Forward<R, 1>(shape.n, (V*)factor, &x);
  Backward<R>(shape.n, (V*)factor, x);
  Sweep<false>(shape, values, x, [&](Index i, V dot) { dz[i] = weights[i] * (dot - rz[i]); },
               Skip{}, nullptr);
}

}  // namespace
}  // namespace jaxqp::lanes
