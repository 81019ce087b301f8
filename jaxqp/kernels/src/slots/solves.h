// Solving with a working set. The gradient of the Lagrangian is kept as u = L⁻¹ gradient.
#pragma once

#include "slots/layout.h"

namespace jaxqp::slots {
namespace {

// u, and how much the step -H⁻¹ gradient lowers the row of each slot.
template <typename Seed, typename T = typename Seed::T>
void Begin(Shape<Seed> shape, T* terms_in, T* factor, T* gradient, T* u_out, T* falls_out) {
  using V = typename Seed::V;
  Terms<Seed> terms(shape, terms_in);
  V *u = (V*)u_out, *falls = (V*)falls_out;
  shape.Load((V*)gradient, u);
  shape.template Forward<1>(factor, terms.scales, &u, 0);
  terms.Read().template Times<1>(&u, &falls);
  for (Index k = terms.top; k < shape.capacity; ++k) falls[k] = V{};
}

// The change in the slots' multipliers that removes their excess, and whether the last slot depends
// on the others. The change is then a huge multiple of the combination of rows that vanishes.
template <typename Seed, typename T = typename Seed::T>
void Dual(Shape<Seed> shape, T* terms_in, T* excess, T* change_out, T* singular) {
  using V = typename Seed::V;
  Terms<Seed> terms(shape, terms_in);
  V* change = (V*)change_out;
  for (Index k = 0; k < shape.capacity; ++k) change[k] = ((V*)excess)[k];
  terms.Read().template Forward<1>(&change);
  for (Index k = 0; k < terms.top; ++k) change[k] *= terms.inverse[k];
  terms.Backward(change);
  const V last = Max(V{}, terms.counts - 1), least = 10 * kNoPivot<T> * Seed::Get(terms.length, last);
  *(V*)singular = (terms.counts > 0) & (Seed::Get(terms.pivot, last) < least) ? Seed::All(1) : V{};
}

// Brings u up to date for multipliers that have `moved`, and gives dx = -L⁻ᵀ u and its product with
// all the stacked rows.
template <typename Seed, typename T = typename Seed::T>
void Primal(Shape<Seed> shape, T*, T* terms_in, T* values, T* factor, T* moved, T* u_out, T* dx_out,
            T* products, T* scratch) {
  using V = typename Seed::V;
  Terms<Seed> terms(shape, terms_in);
  V *__restrict u = (V*)u_out, *dx = (V*)dx_out, *rows = (V*)products;
  const Index width = shape.width;
  InBands<4>(0, terms.Read().top, [&](Index first, auto height) __attribute__((always_inline)) {
    const V* band = terms.M + first * width;
    V weights[height.value];
    for (int r = 0; r < height.value; ++r) weights[r] = ((V*)moved)[first + r];
    for (Index j = 0; j < width; ++j) {
      V value = u[j];
      for (int r = 0; r < height.value; ++r) value += weights[r] * band[r * width + j];
      u[j] = value;
    }
  });
  shape.Step(values, factor, terms.scales, u, dx, rows, (V*)scratch);
  for (Index i = shape.upper_end; i < shape.lower_end; ++i) rows[i] = -rows[i - shape.upper_end + shape.p];
  for (Index i = shape.lower_end; i < shape.ub_end; ++i) rows[i] = dx[i - shape.lower_end];
  for (Index i = shape.ub_end; i < shape.rows; ++i) rows[i] = -dx[i - shape.ub_end];
}

}  // namespace
}  // namespace jaxqp::slots
