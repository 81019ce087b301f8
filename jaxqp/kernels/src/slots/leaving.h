// Rows leave a working set. Each is a change of rank one in the factor of M Mᵀ.
#pragma once

#include <initializer_list>

#include "slots/layout.h"

namespace jaxqp::slots {
namespace {

// Takes out one slot of each lane, or none where `slot` is the capacity. The later slots move up,
// as do the entries of the `carried` vectors. The row of U that is lost, `w`, comes back as an update
// of rank one with the weight `alpha` (Gill, Golub, Murray and Saunders, 1974).
template <typename Seed, int kCarried, typename T = typename Seed::T>
void Remove(Terms<Seed>& terms, typename Seed::V slot, Index low,
            typename Seed::V* const (&carried)[kCarried], typename Seed::V alpha,
            typename Seed::V* __restrict w) {
  using V = typename Seed::V;
  const Index top = terms.top, last = top - 1, width = terms.shape.width, span = terms.shape.span;
  const auto leaves = slot < T(top);
  auto close_up = [&](V* vector, Index first, V vacant) {
    V place = V{} + T(first);
    for (Index j = first; j < last; ++j, place += 1) vector[j] = slot <= place ? vector[j + 1] : vector[j];
    vector[last] = leaves ? vacant : vector[last];
  };
  for (V* vector : {terms.pivot, terms.inverse, terms.length}) close_up(vector, low, V{});
  for (V* vector : carried) close_up(vector, low, V{});
  close_up(terms.row, low, V{} - 1);
  for (Index k = 0; k < low; ++k) close_up(terms.U + k * span, low, V{});

  for (Index k = low; k < last; ++k) {
    const auto moves = slot <= T(k);
    V *__restrict to = terms.M + k * width, *__restrict row = terms.U + k * span;
    const V *__restrict from = to + width, *__restrict below = row + span + 1;
    for (Index j = 0; j < width; ++j) to[j] = moves ? from[j] : to[j];

    const V s = w[k], pivot = terms.pivot[k] + alpha * s * s;
    const V inverse = moves ? (pivot > 0 ? 1 / pivot : V{}) : terms.inverse[k];
    const V mix = alpha * s * inverse;
    alpha = moves ? alpha * terms.pivot[k] * inverse : alpha;
    terms.pivot[k] = pivot, terms.inverse[k] = inverse;
    V place = V{} + T(k + 1);
    for (Index j = k + 1; j < last; ++j) {
      V entry = below[j];
      if constexpr (Seed::kLanes > 1) entry = moves ? entry : slot <= place ? row[j + 1] : row[j], place += 1;
      w[j] -= s * entry;
      row[j] = entry + mix * w[j];
    }
    row[last] = leaves ? V{} : row[last];
  }
  V* vacated = terms.M + last * width;
  for (Index j = 0; j < width; ++j) vacated[j] = leaves ? V{} : vacated[j];
  terms.counts -= leaves ? Seed::All(1) : V{};
  terms.top = Seed::Most(terms.counts);
}

// Takes out the slots that are `leaving`, in place. z, excess and moved are vectors over the slots.
// What the multiplier of a leaving slot has moved goes into u, as `Primal` will not see it.
template <typename Seed, typename T = typename Seed::T>
void Leave(Shape<Seed> shape, T*, T* leaving, T* z_in, T* excess_in, T* moved_in, T* u_in,
           T* terms_out, T* z, T* excess, T* moved, T* u, T* scratch) {
  using V = typename Seed::V;
  const V *wanted = (V*)leaving, none = Seed::All(shape.capacity);
  V* __restrict w = (V*)scratch;
  Terms<Seed> terms(shape, terms_out);
  terms.Read();
  for (Index k = 0; k < shape.capacity; ++k)
    ((V*)z)[k] = ((V*)z_in)[k], ((V*)excess)[k] = ((V*)excess_in)[k], ((V*)moved)[k] = ((V*)moved_in)[k];
  for (Index j = 0; j < shape.width; ++j) ((V*)u)[j] = ((V*)u_in)[j];
  for (V before = terms.counts;;) {  // Later slots go first, so that earlier ones keep their places.
    V slot = none, alpha{};
    for (Index k = 0; k < terms.top; ++k) slot = (wanted[k] > 0) & (before > T(k)) ? Seed::All(k) : slot;
    const Index low = Seed::Fewest(slot);
    if (low == shape.capacity) break;
    for (Index j = low; j < terms.top; ++j) w[j] = V{};
    for (Index k = low; k < terms.top; ++k) {
      const typename Seed::Mask here = slot == T(k);
      if (!Seed::Any(here)) continue;
      const V amount = here ? ((V*)moved)[k] : V{}, *row = terms.U + k * shape.span;
      for (Index j = 0; j < shape.width; ++j) ((V*)u)[j] += amount * terms.M[k * shape.width + j];
      for (Index j = k + 1; j < terms.top; ++j) w[j - 1] = here ? row[j] : w[j - 1];
      alpha = here ? terms.pivot[k] : alpha;
    }
    Remove(terms, slot, low, {(V*)z, (V*)excess, (V*)moved}, alpha, w);
    before = slot < none ? slot : V{};
  }
  *terms.count = terms.counts;
}

}  // namespace
}  // namespace jaxqp::slots
