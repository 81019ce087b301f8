// Matrix-vector products and reductions of vectors.
#pragma once

#include "register.h"

namespace jaxqp::lanes {
namespace {

struct Skip {};  // stands for the half of a sweep that is not wanted

// One pass over C: hands each entry of C x to `take`, and adds Cᵀ z to `sum`, where z is `give`.
template <typename L, typename Take, typename Give>
inline void Sweep(Sizes size, Group<typename L::T> group, const typename L::V* x, Take take,
                  Give give, typename L::V* sum) {
  using V = typename L::V;
  constexpr bool kTake = !__is_same(Take, Skip), kGive = !__is_same(Give, Skip);
  const Index n = size.n;
  const V* strip = (const V*)group.values + Triangle(n);
  for (Index top = 0; top < size.m; top += kStrip, strip += kStrip * n) {
    [[maybe_unused]] V dots[kStrip] = {}, z[kStrip];
    if constexpr (kGive)
      for (Index r = 0; r < kStrip; ++r) z[r] = top + r < size.m ? give(top + r) : V{};
    const Extent extent = group.extents[top / kStrip];
    for (Index j = extent.first; j < extent.last; ++j) {
      [[maybe_unused]] V column = kGive ? sum[j] : V{};
      for (Index r = 0; r < kStrip; ++r) {
        const V entry = strip[r * n + j];
        if constexpr (kTake) dots[r] += entry * x[j];
        if constexpr (kGive) column += entry * z[r];
      }
      if constexpr (kGive) sum[j] = column;
    }
    if constexpr (kTake)
      for (Index r = 0; r < kStrip; ++r)
        if (top + r < size.m) take(top + r, dots[r]);
  }
}

template <typename L, typename T = typename L::T>
void Multiply(Sizes size, Group<T> group, const T* x_in, const T* z_in, T* Px, T* Cx, T* Ctz) {
  using V = typename L::V;
  const Index n = size.n;
  V *x = (V*)group.scratch, *sum = x + n;
  Strided<L>{x_in, size.batch, n}.CopyTo(x);

  for (Index i = 0; i < n; ++i) {
    const V* row = (const V*)group.values + Triangle(i);
    const V xi = x[i];
    V even = row[i] * xi, odd{};
    Index j = i % 2;
    if (j) odd = row[0] * x[0], sum[0] += row[0] * xi;
    for (; j < i; j += 2) {
      const V a = row[j], b = row[j + 1];
      even += a * x[j], sum[j] += a * xi;
      odd += b * x[j + 1], sum[j + 1] += b * xi;
    }
    sum[i] = even + odd;
  }
  Strided<L>{Px, size.batch, n}.CopyFrom(sum);

  const Strided<L> z{z_in, size.batch, size.m}, out{Cx, size.batch, size.m};
  for (Index j = 0; j < n; ++j) sum[j] = V{};
  Sweep<L>(size, group, x, [&](Index i, V dot) { out[i] = dot; }, [&](Index i) { return z[i]; },
           sum);
  Strided<L>{Ctz, size.batch, n}.CopyFrom(sum);
}

// Folds `term` over the rows with `join`, in four chains so that their latencies overlap.
template <typename L, typename Term, typename Join>
inline typename L::V Fold(Index length, Term term, Join join) {
  typename L::V chains[4] = {};
  Index i = 0;
  for (; i + 4 <= length; i += 4)
    for (int c = 0; c < 4; ++c) chains[c] = join(chains[c], term(i + c));
  for (; i < length; ++i) chains[0] = join(chains[0], term(i));
  return join(join(chains[0], chains[1]), join(chains[2], chains[3]));
}

// The reductions that backends/reductions.py defines, for every group of a chunk.
template <typename L, typename T = typename L::T>
void Reduce(Reduction kind, Index length, Index batch, const T* first, const T* second, T* result) {
  using V = typename L::V;
  auto add = [](V a, V b) { return a + b; };
  auto max = [](V a, V b) { return Max(a, b); };
  for (Index at = 0; at < batch; at += L::kCount) {
    const Strided<L> a{first + at, batch, length}, b{second + at, batch, length};
    V& out = *(V*)(result + at);
    switch (kind) {
      case kDot:
        out = Fold<L>(length, [&](Index i) { return a[i] * b[i]; }, add);
        break;
      case kLargestProduct:
        out = Fold<L>(length, [&](Index i) { return Abs(a[i] * b[i]); }, max);
        break;
      case kLargest:
        out = Fold<L>(length, [&](Index i) { return Abs(a[i]); }, max);
        break;
      case kSteepestFall:
        out = Fold<L>(length, [&](Index i) { return b[i] > 0 ? -a[i] / b[i] : V{}; }, max);
        break;
    }
  }
}

}  // namespace
}  // namespace jaxqp::lanes
