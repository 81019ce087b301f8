// A few long rows of one problem, which lie one after another: their products and their norms.
#pragma once

#include "simd.h"

namespace jaxqp::low_rank {
namespace {

// The rows from `first` on that a kernel works on, each of n numbers.
struct Part {
  Index n, count, first;

  Part(const Index* sizes, Threads*) : n(sizes[0]), count(sizes[1]), first(sizes[2]) {}
  template <typename T>
  const T* Row(const T* values, Index i) const { return values + (first + i) * n; }
};

// What a product takes in the place of each entry, as `Entries` in backends/low_rank/rows.py.
enum Entries { kPlain, kMagnitudes, kSquares };

template <Entries kEntries, typename V>
inline V Entry(V v) {
  if constexpr (kEntries == kSquares) return v * v;
  return AbsIf<kEntries == kMagnitudes>(v);
}

template <typename R>
inline typename R::T Total(typename R::V v) {
  typename R::T total = 0;
  for (int lane = 0; lane < R::kCount; ++lane) total += v[lane];
  return total;
}

template <typename R>
inline typename R::T Largest(typename R::V v) {
  typename R::T largest = 0;
  for (int lane = 0; lane < R::kCount; ++lane) largest = Max(largest, v[lane]);
  return largest;
}

// Calls `body(height, top)` for strips of four rows, and then for one of the rows that are left.
// A strip shares the loads of a vector, and its sums are independent chains.
template <typename Body>
inline void ForStrips(Index count, Body body) {
  Index top = 0;
  for (; top + 4 <= count; top += 4) body(Constant<4>{}, top);
  if (count - top == 3) body(Constant<3>{}, top);
  if (count - top == 2) body(Constant<2>{}, top);
  if (count - top == 1) body(Constant<1>{}, top);
}

// U x.
template <typename R, Entries kEntries, typename T = typename R::T>
void Times(Part part, const T* values, const T* x, T* product) {
  const Index n = part.n;
  ForStrips(part.count, [&](auto height, Index top) {
    constexpr int kHeight = height.value, kChains = kHeight > 2 ? 2 : 4;
    const T* strip = part.Row(values, top);
    typename R::V sums[kHeight][kChains] = {};
    auto add = [&](int chain, Index j) {
      for (int i = 0; i < kHeight; ++i)
        sums[i][chain] += Entry<kEntries>(R::At(strip + i * n + j)) * R::At(x + j);
    };
    Index j = 0;
    for (; j + kChains * R::kCount <= n; j += kChains * R::kCount)
      for (int chain = 0; chain < kChains; ++chain) add(chain, j + chain * R::kCount);
    for (; j + R::kCount <= n; j += R::kCount) add(0, j);
    for (int i = 0; i < kHeight; ++i) {
      for (int chain = 1; chain < kChains; ++chain) sums[i][0] += sums[i][chain];
      T total = Total<R>(sums[i][0]);
      for (Index last = j; last < n; ++last) total += Entry<kEntries>(strip[i * n + last]) * x[last];
      product[top + i] = total;
    }
  });
}

// Uᵀ z.
template <typename R, Entries kEntries, typename T = typename R::T>
void Combine(Part part, const T* values, const T* z, T* __restrict sum) {
  const Index n = part.n;
  ForStrips(part.count, [&](auto height, Index top) {
    const T* strip = part.Row(values, top);
    for (Index j = 0; j < n; ++j) {
      T total = top ? sum[j] : 0;
      for (int i = 0; i < height.value; ++i) total += Entry<kEntries>(strip[i * n + j]) * z[top + i];
      sum[j] = total;
    }
  });
}

// The largest magnitude in each column and each row of the scaled U. A NaN counts as infinite.
template <typename R, typename T = typename R::T>
void Norms(Part part, const T* values, const T* column_scale, const T* row_scale, T* columns,
           T* rows) {
  using V = typename R::V;
  const Index n = part.n;
  auto size = [](auto v) { return v == v ? Abs(v) : decltype(v){} + T(__builtin_inf()); };
  __builtin_memset(columns, 0, n * sizeof(T));
  for (Index i = 0; i < part.count; ++i) {
    const T *row = part.Row(values, i), scale = row_scale[i];
    V largest{};
    Index j = 0;
    for (; j + R::kCount <= n; j += R::kCount) {
      const V entries = size(R::At(row + j) * R::At(column_scale + j) * scale);
      largest = Max<V>(largest, entries);
      R::At(columns + j) = Max<V>(R::At(columns + j), entries);
    }
    rows[i] = Largest<R>(largest);
    for (; j < n; ++j) {
      const T entry = size(row[j] * column_scale[j] * scale);
      rows[i] = Max(rows[i], entry), columns[j] = Max(columns[j], entry);
    }
  }
}

}  // namespace
}  // namespace jaxqp::low_rank
