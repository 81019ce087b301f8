// Laying matrices out across lanes, measuring them and scaling them.
#pragma once

#include <utility>

#include "register.h"

namespace jaxqp::lanes {
namespace {

// Interleaves the first halves of a and b, or with `kHalf` their second halves.
template <int kHalf, typename V, std::size_t... kLane>
inline V Zip(V a, V b, std::index_sequence<kLane...>) {
  constexpr int kCount = sizeof...(kLane);
  return V{(kLane % 2 ? b : a)[kHalf * kCount / 2 + kLane / 2]...};
}

// Hands `take` each of the first `count` entries, as a register over the lanes.
template <typename L, typename Take>
inline void Transpose(const typename L::T* const* lanes, Index count, Take take) {
  using V = typename L::V;
  constexpr int kCount = L::kCount;
  Index at = 0;
  if constexpr (kCount > 1)
    for (; at + kCount <= count; at += kCount) {
      V block[kCount], zipped[kCount];
      for (int lane = 0; lane < kCount; ++lane) block[lane] = *(const V*)(lanes[lane] + at);
#pragma GCC unroll 4
      for (int round = 1; round < kCount; round *= 2) {
#pragma GCC unroll 8
        for (int k = 0; k < kCount / 2; ++k) {
          constexpr auto kLanes = std::make_index_sequence<kCount>{};
          zipped[2 * k] = Zip<0>(block[k], block[k + kCount / 2], kLanes);
          zipped[2 * k + 1] = Zip<1>(block[k], block[k + kCount / 2], kLanes);
        }
        for (int k = 0; k < kCount; ++k) block[k] = zipped[k];
      }
#pragma GCC unroll 16
      for (int k = 0; k < kCount; ++k) take(at + k, block[k]);
    }
  for (; at < count; ++at) {
    V v;
    for (int lane = 0; lane < kCount; ++lane) L::SetLane(v, lane, lanes[lane][at]);
    take(at, v);
  }
}

template <typename L, typename T = typename L::T>
void Pack(Sizes size, const Sources<T>& from, T* values, Extent* extents) {
  using V = typename L::V;
  const Index n = size.n;
  V *P = (V*)values, *C = P + Triangle(n), *G = C + from.p * n;
  if (from.P[0]) {
    // Row by row, an entry above the diagonal comes before its mirror image.
    Index i = 0, j = 0;
    Transpose<L>(from.P, n * n, [&](Index, V v) {
      if (j < i) P[Triangle(i) + j] += T(0.5) * v;
      else P[Triangle(j) + i] = j == i ? v : T(0.5) * v;
      if (++j == n) ++i, j = 0;
    });
  } else {
    for (Index k = 0; k < Triangle(n); ++k) P[k] = V{};
  }
  Transpose<L>(from.A, from.p * n, [&](Index k, V v) { C[k] = v; });
  Transpose<L>(from.G, (size.m - from.p) * n, [&](Index k, V v) { G[k] = v; });
  for (Index k = size.m * n; k < Strips(size.m) * kStrip * n; ++k) C[k] = V{};

  for (Index strip = 0; strip < Strips(size.m); ++strip) {
    auto empty = [&](Index j) {
      V sum{};
      for (Index r = 0; r < kStrip; ++r) sum += Abs(C[(strip * kStrip + r) * n + j]);
      bool zero = true;
      for (int lane = 0; lane < L::kCount; ++lane) zero &= L::Lane(sum, lane) == 0;
      return zero;
    };
    std::int32_t first = 0, last = n;
    while (first < last && empty(first)) ++first;
    while (first < last && empty(last - 1)) --last;
    extents[strip] = {first, last};
  }
}

// A NaN or infinite entry turns the first column norm of P into NaN.
template <typename L, typename T = typename L::T>
void Norms(Sizes size, Group<T> group, const T* column_scale, const T* row_scale, T* P_columns,
           T* C_columns, T* C_rows) {
  using V = typename L::V;
  const Index n = size.n;
  const Strided<L> rows{row_scale, size.batch, size.m}, row_norms{C_rows, size.batch, size.m};
  V *columns = (V*)group.scratch, *P_norms = columns + n, *C_norms = P_norms + n;
  Strided<L>{column_scale, size.batch, n}.CopyTo(columns);
  V poison{};

  const V* entry = (const V*)group.values;
  for (Index i = 0; i < n; ++i) {
    V largest{}, sum{};
    for (Index j = 0; j <= i; ++j) {
      const V magnitude = Abs(*entry++) * columns[i] * columns[j];
      largest = Max(largest, magnitude);
      sum += magnitude;
      if (j < i) P_norms[j] = Max(P_norms[j], magnitude);
    }
    P_norms[i] = largest;
    C_norms[i] = V{};
    poison += sum * T(0);
  }
  for (Index top = 0; top < size.m; top += kStrip, entry += kStrip * n) {
    V scale[kStrip], largest[kStrip] = {};
    for (Index r = 0; r < kStrip; ++r) scale[r] = rows.OrZero(top + r);
    const Extent extent = group.extents[top / kStrip];
    for (Index j = extent.first; j < extent.last; ++j) {
      V column = C_norms[j], sum{};
      for (Index r = 0; r < kStrip; ++r) {
        const V magnitude = Abs(entry[r * n + j]) * scale[r] * columns[j];
        largest[r] = Max(largest[r], magnitude);
        column = Max(column, magnitude);
        sum += magnitude;
      }
      C_norms[j] = column;
      poison += sum * T(0);
    }
    for (Index r = 0; r < kStrip && top + r < size.m; ++r) row_norms[top + r] = largest[r];
  }
  P_norms[0] += poison;
  Strided<L>{P_columns, size.batch, n}.CopyFrom(P_norms);
  Strided<L>{C_columns, size.batch, n}.CopyFrom(C_norms);
}

// Works in place: `values` is the group's own storage.
template <typename L, typename T = typename L::T>
void Scale(Sizes size, Group<T> group, const T* column_scale, const T* row_scale,
           const T* cost_scale, T* values) {
  using V = typename L::V;
  const Strided<L> rows{row_scale, size.batch, size.m};
  V *columns = (V*)group.scratch, *entry = (V*)values;
  Strided<L>{column_scale, size.batch, size.n}.CopyTo(columns);
  for (Index i = 0; i < size.n; ++i) {
    const V scale = columns[i] * *(const V*)cost_scale;
    for (Index j = 0; j <= i; ++j, ++entry) *entry = *entry * scale * columns[j];
  }
  for (Index i = 0; i < size.m; ++i, entry += size.n) {
    const V scale = rows[i];
    const Extent extent = group.extents[i / kStrip];
    for (Index j = extent.first; j < extent.last; ++j) entry[j] = entry[j] * scale * columns[j];
  }
}

}  // namespace
}  // namespace jaxqp::lanes
