// Laying matrices out across lanes, measuring them and scaling them.
#pragma once

#include "register.h"

namespace jaxqp::lanes {
namespace {

template <typename L, typename T = typename L::T>
void Pack(Sizes size, const Sources<T>& from, T* values, Extent* extents) {
  using V = typename L::V;
  const Index n = size.n;
  auto gather = [](const T* const* lanes, Index at) {
    V v;
    for (int lane = 0; lane < L::kCount; ++lane) L::SetLane(v, lane, lanes[lane][at]);
    return v;
  };
  V* P = (V*)values;
  for (Index i = 0; i < n; ++i)
    for (Index j = 0; j <= i; ++j)
      P[Triangle(i) + j] =
          from.P[0] ? T(0.5) * gather(from.P, i * n + j) + T(0.5) * gather(from.P, j * n + i) : V{};

  V* C = P + Triangle(n);
  for (Index i = 0; i < Strips(size.m) * kStrip; ++i) {
    const T* const* block = i < from.p ? from.A : from.G;
    const Index start = (i < from.p ? i : i - from.p) * n;
    for (Index j = 0; j < n; ++j) C[i * n + j] = i < size.m ? gather(block, start + j) : V{};
  }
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
