// Householder QR of M = [Z; I], where Zᵀ is a few long rows. backends/low_rank/matrices.py says why.
//
// Each step takes about the longest column that is left, and reflects it onto its largest entry.
// The entries of the other columns at that place move to R and leave zeros, so nothing is swapped.
// A column whose scale is zero is a unit vector that no other column touches, and takes no step.
#pragma once

#include "low_rank/products.h"

namespace jaxqp::low_rank {
namespace {

constexpr Index kChains = 2;  // How many registers a sweep down a column takes at a time.

// Where the numbers of a factor lie. It is the same on every processor.
//
// First come the columns, each of which ends as the vector v of its reflection I - τvvᵀ. Row i of
// R belongs to step i, and is indexed by column. Indices are held as floating-point numbers.
template <typename T>
struct Layout {
  Index n, r, height;  // `height` is n + r, padded with zeros to whole sweeps.

  Layout(const Index* sizes, Threads*)
      : n(sizes[0]), r(sizes[1]), height(RoundUp(n + r, kChains * 64 / sizeof(T))) {}
  Index length() const { return r * (height + r + 3) + 1; }
  T* Column(T* qr, Index column) const { return qr + column * height; }
  T* RowOfR(T* qr, Index step) const { return Column(qr, r) + step * r; }
  T* taus(T* qr) const { return RowOfR(qr, r); }
  T* order(T* qr) const { return taus(qr) + r; }    // The column that each step took.
  T* places(T* qr) const { return order(qr) + r; }  // The entry that it was reflected onto.
  T* steps(T* qr) const { return places(qr) + r; }
};

template <typename T>
void Measure(Layout<T> layout, Lengths* lengths) {
  *lengths = {layout.r * layout.n, layout.length(), 3 * layout.r, layout.height + 2 * layout.r};
}

// A factor may come from the user's seed, so an index in it is never used unchecked.
template <typename T>
inline Index Below(Index end, T index) {
  return index >= 0 && index < T(end) ? Least(Index(index), end - 1) : 0;
}

// The sum of `term(j)` over the registers of a column.
template <typename R, typename Term>
inline typename R::T Sum(Index height, Term term) {
  typename R::V sums[kChains] = {};
  for (Index j = 0; j < height; j += kChains * R::kCount)
    for (Index chain = 0; chain < kChains; ++chain) sums[chain] += term(j + chain * R::kCount);
  for (Index chain = 1; chain < kChains; ++chain) sums[0] += sums[chain];
  return Total<R>(sums[0]);
}

template <typename R, typename T = typename R::T>
inline T Dot(Index height, const T* a, const T* b) {
  return Sum<R>(height, [=](Index j) { return R::At(a + j) * R::At(b + j); });
}

// Subtracts `amount` times v from x, and gives the product of the new x with `other`.
template <typename R, typename T = typename R::T>
inline T SubtractAndDot(Index height, T amount, const T* v, T* x, const T* other) {
  return Sum<R>(height, [=](Index j) {
    const typename R::V left = R::At(x + j) -= amount * R::At(v + j);
    return left * R::At(other + j);
  });
}

// Where a column has its largest magnitude. Only the best stretch is searched entry by entry.
template <typename R, typename T = typename R::T>
Index FindLargest(Index height, const T* column) {
  using V = typename R::V;
  constexpr Index kStretch = 16 * R::kCount;
  T best = 0;
  Index place = 0;
  for (Index start = 0; start < height; start += kStretch) {
    V sizes{};
    for (Index j = start; j < Least(start + kStretch, height); j += R::kCount)
      sizes = Max<V>(sizes, Abs(R::At(column + j)));
    if (const T size = Largest<R>(sizes); size > best) best = size, place = start;
  }
  while (best > 0 && Abs(column[place]) != best) ++place;
  return place;
}

// For each column that is left, its squared length and its product with the next to be taken.
template <typename T>
struct Sums {
  T *squares, *products;
};

// Subtracts amounts[c] times v from each of `count` columns, and renews their sums. The sums are
// made in the same sweep, because reading the columns is most of the cost.
template <typename R, typename T = typename R::T>
void Sweep(Layout<T> layout, T* qr, const T* columns, Index count, const T* amounts, const T* v,
           const T* next, Sums<T> sums) {
  using V = typename R::V;
  ForStrips(count, [&](auto width, Index first) {
    constexpr int kWidth = width.value;
    T *strip[kWidth], amount[kWidth];
    V squares[kWidth] = {}, products[kWidth] = {};
    for (int i = 0; i < kWidth; ++i)
      strip[i] = layout.Column(qr, columns[first + i]), amount[i] = amounts[Index(columns[first + i])];
    for (Index j = 0, height = layout.height; j < height; j += R::kCount) {
      const V of_v = R::At(v + j), of_next = R::At(next + j);
      for (int i = 0; i < kWidth; ++i) {
        const V left = R::At(strip[i] + j) -= amount[i] * of_v;
        squares[i] += left * left, products[i] += left * of_next;
      }
    }
    for (int i = 0; i < kWidth; ++i) {
      const Index c = columns[first + i];
      sums.squares[c] = Total<R>(squares[i]), sums.products[c] = Total<R>(products[i]);
    }
  });
}

// Lays out the columns of M with their squared lengths, and lists those that take a step.
template <typename R, typename T = typename R::T>
Index Fill(Layout<T> layout, const T* values, const T* column_scale, const T* row_scale, T* qr,
           T* squares) {
  const Index n = layout.n, r = layout.r, height = layout.height;
  __builtin_memset(layout.RowOfR(qr, 0), 0, (layout.length() - r * height) * sizeof(T));
  Index steps = 0;
  for (Index c = 0; c < r; ++c) {
    T* __restrict column = layout.Column(qr, c);
    const T *row = values + c * n, scale = row_scale[c];
    const Index filled = scale == 0 ? 0 : n;
    for (Index j = 0; j < filled; ++j) column[j] = row[j] * column_scale[j] * scale;
    __builtin_memset(column + filled, 0, (height - filled) * sizeof(T));
    if (!filled) continue;
    column[n + c] = 1;
    squares[c] = Dot<R>(height, column, column);
    layout.order(qr)[steps++] = c;
  }
  *layout.steps(qr) = steps;
  return steps;
}

template <typename R, typename T = typename R::T>
void Factor(Layout<T> layout, const T* values, const T* column_scale, const T* row_scale, T* qr,
            T* finite, T* scratch) {
  const Sums<T> sums{scratch, scratch + layout.r};
  T *order = layout.order(qr), *squares = sums.squares, *amounts = scratch + 2 * layout.r;
  const Index height = layout.height;
  const Index steps = Fill<R>(layout, values, column_scale, row_scale, qr, squares);
  // Moves the longest column from `step` on to that step, unless the one there is at least half
  // as long, and says whether it did.
  auto bring_forward = [&](Index step) {
    Index longest = step;
    for (Index other = step + 1; other < steps; ++other)
      if (squares[Index(order[other])] > squares[Index(order[longest])]) longest = other;
    const Index c = order[longest];
    if (longest == step || 4 * squares[Index(order[step])] >= squares[c]) return false;
    order[longest] = order[step], order[step] = c;
    return true;
  };
  *finite = 1;
  for (Index step = 0; step < steps; ++step) {
    const bool has_products = !bring_forward(step) && step > 0;
    const Index taken = order[step];
    if (!(squares[taken] < T(__builtin_inf()))) *finite = 0;
    T *v = layout.Column(qr, taken), *of_R = layout.RowOfR(qr, step);
    const Index place = FindLargest<R>(height, v);
    const T length = v[place] < 0 ? -Root(squares[taken]) : Root(squares[taken]);
    const T head = v[place] + length, tau = 1 / (length * head);
    of_R[taken] = -length, layout.taus(qr)[step] = tau, layout.places(qr)[step] = place;
    for (Index other = step + 1; other < steps; ++other) {
      const Index c = order[other];
      T* column = layout.Column(qr, c);
      const T product = has_products ? sums.products[c] : Dot<R>(height, v, column);
      amounts[c] = tau * (product + length * column[place]);
      of_R[c] = column[place] - amounts[c] * head;
      column[place] = 0;
      squares[c] -= of_R[c] * of_R[c];  // This may cancel, so it only serves to guess the next.
    }
    if (step + 1 < steps) {
      bring_forward(step + 1);
      const Index c = order[step + 1];
      T* next = layout.Column(qr, c);
      v[place] = 0;  // The sweeps then leave the zeros at this place.
      squares[c] = SubtractAndDot<R>(height, amounts[c], v, next, next);
      Sweep<R>(layout, qr, order + step + 2, steps - step - 2, amounts, v, next, sums);
    }
    v[place] = head;
  }
}

// Solves s + Z y = b and Zᵀ s - y = c. With t = [s; -y] those are t + M y = [b; 0] and Mᵀ t = c.
template <typename R, typename T = typename R::T>
void Solve(Layout<T> layout, T* qr, const T* b, const T* c, T* s, T* y, T* t) {
  const Index n = layout.n, r = layout.r, height = layout.height;
  const Index steps = Below(r + 1, *layout.steps(qr));
  auto taken = [&](Index step) { return Below(r, layout.order(qr)[step]); };
  // Applies the reflections from step `first` on. Each sweep also starts the next reflection.
  auto reflect = [&](Index first, Index direction) {
    auto v = [&](Index done) { return layout.Column(qr, taken(first + direction * done)); };
    T product = steps ? Dot<R>(height, v(0), t) : 0;
    for (Index done = 0; done < steps; ++done) {
      const T amount = layout.taus(qr)[first + direction * done] * product;
      product = SubtractAndDot<R>(height, amount, v(done), t, v(Least(done + 1, steps - 1)));
    }
  };
  __builtin_memcpy(t, b, n * sizeof(T));
  __builtin_memset(t + n, 0, (height - n) * sizeof(T));
  reflect(0, 1);

  // The part of t in the range of M is R⁻ᵀ c, and M y makes up the rest of b there.
  T *left = t + height, *rest = left + r;
  for (Index i = 0; i < r; ++i) left[i] = c[i], y[i] = -c[i];
  for (Index step = 0; step < steps; ++step) {
    const T *of_R = layout.RowOfR(qr, step), along = left[taken(step)] / of_R[taken(step)];
    for (Index i = 0; i < r; ++i) left[i] -= along * of_R[i];
    T& entry = t[Below(height, layout.places(qr)[step])];
    rest[step] = entry - along, entry = along;
  }
  for (Index step = steps; step-- > 0;) {
    const T* of_R = layout.RowOfR(qr, step);
    for (Index later = step + 1; later < steps; ++later)
      rest[step] -= of_R[taken(later)] * y[taken(later)];
    y[taken(step)] = rest[step] / of_R[taken(step)];
  }
  reflect(steps - 1, -1);
  __builtin_memcpy(s, t, n * sizeof(T));
}

}  // namespace
}  // namespace jaxqp::low_rank
