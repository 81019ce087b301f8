// Condensing P + diag(d) + Cᵀ diag(w) C, factoring it as Uᵀ D U, and solving with that.
//
// U has a unit diagonal, which is not stored. Its rows are padded as those of P are, and hold zeros
// from the start of the diagonal's register up to the diagonal.
#pragma once

#include "rows/panel.h"
#include "rows/products.h"

namespace jaxqp::rows {
namespace {

// A row is not condensed if it adds less than this share of the least entry of d. That is the
// regularization, whose effect the solver's refinement removes anyway.
constexpr double kNegligible = 1e-4;

template <typename T>
struct Factors {
  T *U, *pivots, *inverses, *weights;

  template <typename R>
  Factors(Shape<R> shape, T* factor)
      : U(factor),
        pivots(U + RoundUp(shape.n, 8) * shape.stride),
        inverses(pivots + shape.stride),
        weights(inverses + shape.stride) {}
};

template <typename R, typename T = typename R::T>
void Condense(Shape<R> shape, T* values, const T* diagonal, const T* weights, T* triangle) {
  const Matrix<T> P = shape.P(values), C = shape.C(values);
  // A factor may be handed to the user, so what lies around the triangle is cleared too.
  for (Index i = 0; i < RoundUp(shape.n, 8) + 2; ++i) {
    const Index first = i < shape.n ? i / kBand * kBand / R::kCount * R::kCount : shape.width;
    T* row = triangle + i * shape.stride;
    Index j = 0;
    for (; j < first; j += R::kCount) R::At(row + j) = typename R::V{};
    for (; j < shape.width; j += R::kCount) R::At(row + j) = R::At(P[i] + j);
    for (; j < shape.stride; j += R::kCount) R::At(row + j) = typename R::V{};
  }
  T least = diagonal[0];
  for (Index i = 1; i < shape.n; ++i) least = diagonal[i] < least ? diagonal[i] : least;
  const T *norms = shape.row_norms(values), negligible = kNegligible * least;
  for (Index i = 0; i < shape.m;) {
    Panel<T> panel;
    for (; i < shape.m && panel.count < kPanel; ++i)
      if (weights[i] != 0 && !(Abs(weights[i]) * norms[i] * norms[i] < negligible))
        panel.Append(C[i], weights[i], C.extents[i / kStrip]);
    AddPanel(shape, panel, triangle, 0);
  }
  for (Index i = 0; i < RoundUp(shape.n, kBand); ++i) {
    T& entry = triangle[i * shape.stride + i];
    entry = i < shape.n ? (entry + diagonal[i]) * kPivotBoost<T> : 1;
  }
}

// Turns a band into rows of U, once all rows above it have been subtracted. A pivot that is not
// positive becomes NaN, which spreads to every later one.
template <typename R, typename T = typename R::T>
void FactorBand(Shape<R> shape, Factors<T> factors, Index top) {
  using V = typename R::V;
  T* band = factors.U + top * shape.stride;
  T block[kBand][kBand], inverses[kBand];
#pragma GCC unroll 8
  for (int r = 0; r < kBand; ++r)
#pragma GCC unroll 8
    for (int c = r; c < kBand; ++c) block[r][c] = band[r * shape.stride + top + c];
#pragma GCC unroll 8
  for (int r = 0; r < kBand; ++r) {
    const T pivot = block[r][r] > 0 ? block[r][r] : __builtin_nan("");
    factors.pivots[top + r] = pivot;
    factors.inverses[top + r] = inverses[r] = 1 / pivot;
#pragma GCC unroll 8
    for (int s = r + 1; s < kBand; ++s) {
      const T multiplier = block[r][s] * inverses[r];
#pragma GCC unroll 8
      for (int c = s; c < kBand; ++c) block[s][c] -= multiplier * block[r][c];
      block[r][s] = multiplier;
    }
  }
  V columns;
  for (int lane = 0; lane < R::kCount; ++lane) columns[lane] = lane;
  for (Index j = top / R::kCount * R::kCount; j < shape.width; j += R::kCount) {
    V rows[kBand];
#pragma GCC unroll 8
    for (int r = 0; r < kBand; ++r) {
      V& entries = R::At(band + r * shape.stride + j);
      rows[r] = entries;
#pragma GCC unroll 8
      for (int c = 0; c < r; ++c) rows[r] -= block[c][r] * rows[c];
      entries = columns > T(top + r - j) ? rows[r] * inverses[r] : V{};
    }
  }
}

// `sound` is 1 if all pivots were positive and finite, and otherwise 0.
template <typename R, typename T = typename R::T>
void Factor(Shape<R> shape, T* values, T* diagonal, T* weights, T* factor, T* sound, T*) {
  const Factors<T> factors(shape, factor);
  for (Index i = 0; i < shape.m; ++i) factors.weights[i] = weights[i];
  Condense(shape, values, diagonal, weights, factors.U);
  for (Index top = 0; top < shape.n;) {
    Panel<T> panel;
    for (; top < shape.n && panel.count < kPanel; top += kBand) {
      AddToBand<R>(panel, factors.U, shape.stride, top, 0, shape.width);
      FactorBand(shape, factors, top);
      for (Index i = top; i < top + kBand; ++i)
        panel.Append(factors.U + i * shape.stride, -factors.pivots[i], {0, std::int32_t(shape.width)});
    }
    AddPanel(shape, panel, factors.U, top);
  }
  bool positive = true;
  for (Index i = 0; i < shape.n; ++i) positive &= factors.inverses[i] > 0;
  *sound = positive;
}

// Overwrites each of kCount padded vectors with U⁻ᵀ times it. They are all zero before `first`.
template <typename R, int kCount, typename T = typename R::T>
void Forward(Shape<R> shape, Factors<T> factors, T* const* r, Index first = 0) {
  using V = typename R::V;
  const Index stride = shape.stride;
  for (Index top = first / kBand * kBand; top < shape.n; top += kBand) {
    const T* band = factors.U + top * stride;
    T known[kBand][kCount];
    ForEach<kBand, kCount>([&](int s, int v) {
      known[s][v] = r[v][top + s];
      for (int c = 0; c < s; ++c) known[s][v] -= band[c * stride + top + s] * known[c][v];
    });
    for (Index j = (top + kBand) / R::kCount * R::kCount; j < shape.width; j += R::kCount) {
      V sums[kCount];
      for (int v = 0; v < kCount; ++v) sums[v] = R::At(r[v] + j);
      ForEach<kBand, kCount>(
          [&](int c, int v) { sums[v] -= known[c][v] * R::At(band + c * stride + j); });
      for (int v = 0; v < kCount; ++v) R::At(r[v] + j) = sums[v];
    }
    ForEach<kBand, kCount>([&](int s, int v) { r[v][top + s] = known[s][v]; });
  }
}

// Sets x to U⁻¹ r. Both are padded.
template <typename R, typename T = typename R::T>
void Backward(Shape<R> shape, Factors<T> factors, const T* r, T* x) {
  using V = typename R::V;
  const Index stride = shape.stride, rows = RoundUp(shape.n, kBand);
  shape.Clear(x);
  for (Index top = rows - kBand; top >= 0; top -= kBand) {
    const T* band = factors.U + top * stride;
    V dots[kBand] = {};
    for (Index j = (top + kBand) / R::kCount * R::kCount; j < shape.width; j += R::kCount)
#pragma GCC unroll 8
      for (int s = 0; s < kBand; ++s) dots[s] += R::At(band + s * stride + j) * R::At(x + j);
    T known[kBand];
    JoinLanes<R, kBand>(dots, kAdd, known);
#pragma GCC unroll 8
    for (int s = kBand - 1; s >= 0; --s) {
      known[s] = r[top + s] - known[s];
#pragma GCC unroll 8
      for (int c = kBand - 1; c > s; --c) known[s] -= band[s * stride + top + c] * known[c];
    }
    for (int s = 0; s < kBand; ++s) x[top + s] = known[s];
  }
}

// dx = (Uᵀ D U)⁻¹ (rx + Cᵀ W rz) and dz = W (C dx - rz).
template <typename R, typename T = typename R::T>
void Solve(Shape<R> shape, T* values, T* factor, T* rx, T* rz, T* dx, T* __restrict dz, T* scratch) {
  const Factors<T> factors(shape, factor);
  const T* weights = factors.weights;
  T *rhs = shape.Pad(rx, scratch), *x = scratch + shape.width;
  Sweep<R, false>(shape.C(values), nullptr, Skip{}, [&](Index i) { return weights[i] * rz[i]; }, rhs);
  Forward<R, 1>(shape, factors, &rhs);
  for (Index j = 0; j < shape.n; ++j) rhs[j] *= factors.inverses[j];
  Backward(shape, factors, rhs, x);
  Sweep<R, false>(shape.C(values), x, [&](Index i, T dot) { dz[i] = dot; }, Skip{}, nullptr);
  for (Index i = 0; i < shape.m; ++i) dz[i] = weights[i] * (dz[i] - rz[i]);
  shape.Unpad(x, dx);
}

}  // namespace
}  // namespace jaxqp::rows
