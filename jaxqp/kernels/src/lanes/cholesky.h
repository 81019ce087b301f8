// Condensing P + diag(d) + Cᵀ diag(w) C, its Cholesky factor, and solving with that.
//
// The factor is a lower triangle by rows, with the reciprocals of the pivots on its diagonal.
#pragma once

#include "products.h"

namespace jaxqp::lanes {
namespace {

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kTile = 4;  // a tile of sums and its operands fit in 32 registers
#else
constexpr int kTile = 3;  // and in 16
#endif

template <int kValue>
struct Constant {
  static constexpr int value = kValue;
};

// Calls `body(top, height)` for each band of rows, with the height known at compile time.
template <typename Body>
inline void ForEachBand(Index n, Body body) {
  Index top = 0;
  for (; top + kTile <= n; top += kTile) body(top, Constant<kTile>{});
  if (n - top == 1) body(top, Constant<1>{});
  if (n - top == 2) body(top, Constant<2>{});
  if constexpr (kTile > 3)
    if (n - top == 3) body(top, Constant<3>{});
}

// A block of the triangle held in registers. One on the diagonal has only its lower half.
template <typename L, int kRows, bool kOnDiagonal>
struct Tile {
  using V = typename L::V;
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
template <typename L, int kRows>
void CondenseBand(Sizes size, Group<typename L::T> group, Strided<L> weights, const bool* used,
                  Index begin, Index end, Index top, typename L::V* triangle) {
  using V = typename L::V;
  const V *C = (const V*)group.values + Triangle(size.n), *rows[kPanel];
  V* weighted = (V*)group.scratch;
  Index count = 0, first = top;
  for (Index i = begin; i < end; ++i) {
    const Extent extent = group.extents[i / kStrip];
    if (!used[i - begin] || extent.last <= top || extent.first >= top + kRows) continue;
    if (extent.first < first) first = extent.first;
    rows[count] = C + i * size.n;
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
    accumulate(Tile<L, kRows, false>(triangle, top, left), left);
  accumulate(Tile<L, kRows, true>(triangle, top, top), top);
}

// Turns one tile into its part of the factor, given the finished rows above and tiles to its left.
template <typename L, int kRows, bool kOnDiagonal>
inline void FactorTile(typename L::V* triangle, Index top, Index left) {
  using V = typename L::V;
  Tile<L, kRows, kOnDiagonal> tile(triangle, top, left);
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
      for (int lane = 0; lane < L::kCount; ++lane) L::SetLane(root, lane, Root(L::Lane(value, lane)));
      tile.at[r][c] = 1 / root;
    } else {
      tile.at[r][c] = value * pivot_row(c);
    }
  });
  tile.Store();
}

template <typename L, typename T = typename L::T>
void Factor(Sizes size, Group<T> group, const T* diagonal_in, const T* weights_in, T boost,
            T* factor, bool* ok) {
  using V = typename L::V;
  const Index n = size.n;
  const Strided<L> diagonal{diagonal_in, size.batch, n}, weights{weights_in, size.batch, size.m};
  V* triangle = (V*)factor;
  __builtin_memcpy(triangle, group.values, Triangle(n) * sizeof(V));

  for (Index begin = 0; begin < size.m; begin += kPanel) {
    const Index end = begin + kPanel < size.m ? begin + kPanel : size.m;
    bool used[kPanel];
    for (Index i = begin; i < end; ++i) {
      int lane = 0;
      while (lane < L::kCount && weights_in[i * size.batch + lane] == 0) ++lane;
      used[i - begin] = lane < L::kCount;
    }
    ForEachBand(n, [&](Index top, auto rows) {
      CondenseBand<L, rows.value>(size, group, weights, used, begin, end, top, triangle);
    });
  }
  for (Index i = 0; i < n; ++i) {
    V& entry = triangle[Triangle(i) + i];
    entry = (entry + diagonal[i]) * boost;
  }
  ForEachBand(n, [&](Index top, auto rows) {
    for (Index left = 0; left < top; left += kTile)
      FactorTile<L, rows.value, false>(triangle, top, left);
    FactorTile<L, rows.value, true>(triangle, top, top);
  });
  // A bad pivot spreads NaN to every later one, so the last tells.
  for (int lane = 0; lane < L::kCount; ++lane) {
    const T last = L::Lane(triangle[Triangle(n) - 1], lane);
    ok[lane] = last > 0 && last - last == 0;
  }
}

// Overwrites x with (L Lᵀ)⁻¹ x.
template <typename L>
void Substitute(Index n, const typename L::V* triangle, typename L::V* x) {
  using V = typename L::V;
  ForEachBand(n, [&](Index top, auto height) {
    constexpr int kRows = height.value;
    const V* rows[kRows];
    V sums[kRows];
    for (int r = 0; r < kRows; ++r) rows[r] = triangle + Triangle(top + r), sums[r] = x[top + r];
    for (Index j = 0; j < top; ++j)
      for (int r = 0; r < kRows; ++r) sums[r] -= rows[r][j] * x[j];
    for (int r = 0; r < kRows; ++r) {
      for (int c = 0; c < r; ++c) sums[r] -= rows[r][top + c] * sums[c];
      x[top + r] = sums[r] = sums[r] * rows[r][top + r];
    }
  });
  ForEachBand(n, [&](Index from_bottom, auto height) {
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
template <typename L, typename T = typename L::T>
void Solve(Sizes size, Group<T> group, const T* factor, const T* weights_in, const T* rx,
           const T* rz_in, T* dx, T* dz_out) {
  using V = typename L::V;
  const Strided<L> weights{weights_in, size.batch, size.m}, rz{rz_in, size.batch, size.m};
  const Strided<L> dz{dz_out, size.batch, size.m};
  V* x = (V*)group.scratch;
  Strided<L>{rx, size.batch, size.n}.CopyTo(x);
  Sweep<L>(size, group, nullptr, Skip{}, [&](Index i) { return weights[i] * rz[i]; }, x);
  Substitute<L>(size.n, (const V*)factor, x);
  Sweep<L>(size, group, x, [&](Index i, V dot) { dz[i] = weights[i] * (dot - rz[i]); }, Skip{},
           nullptr);
  Strided<L>{dx, size.batch, size.n}.CopyFrom(x);
}

}  // namespace
}  // namespace jaxqp::lanes
