// Rows join a working set. Each borders the factor of M Mᵀ with a row and a column.
#pragma once

#include "slots/layout.h"

namespace jaxqp::slots {
namespace {

// The rows with a positive score, best first. A key is a score whose last bits hold its row, so one
// maximum finds both, and the first of equal rows wins.
template <typename Seed>
class Candidates {
  using T = typename Seed::T;
  using V = typename Seed::V;
  using Mask = typename Seed::Mask;

 public:
  Candidates(const V* scores, Index rows, V* keys) : keys_(keys) {
    while (mask_ < rows) mask_ = 2 * mask_ + 1;
    for (Index i = 0; i < rows; ++i) {
      const V capped = scores[i] < kLargest ? scores[i] : Seed::All(kLargest);
      const Mask key = (Seed::template Cast<Mask>(capped) | mask_) - typename Seed::Integer(i);
      keys[size_] = scores[i] > 1 / kLargest ? Seed::template Cast<V>(key) : V{};
      size_ += Seed::kLanes > 1 || Seed::Any(keys[size_] > 0);
    }
  }

  // The next kCount rows of each lane, of which it takes as many as are `wanted`. -1 is no row.
  template <int kCount>
  void Take(V wanted, V* picks) {
    V best[2][kCount] = {};
    auto insert = [](V* sorted, V key) __attribute__((always_inline)) {
      for (int c = 0; c < kCount; ++c) {
        const V less = key < sorted[c] ? key : sorted[c];
        sorted[c] = key > sorted[c] ? key : sorted[c], key = less;
      }
    };
    auto untaken = [&](Index i) { return keys_[i] < last_ ? keys_[i] : V{}; };
    for (Index i = size_ % 2; i < size_; i += 2) insert(best[0], untaken(i)), insert(best[1], untaken(i + 1));
    if (size_ % 2) insert(best[0], untaken(0));
    for (int c = 0; c < kCount; ++c) insert(best[0], best[1][c]);
    for (int c = 0; c < kCount; ++c) {
      const V key = best[0][c], row = Seed::AsNumber(mask_ - (Seed::template Cast<Mask>(key) & mask_));
      picks[c] = (wanted > T(c)) & (key > 0) ? row : Seed::All(-1);
      last_ = wanted > T(c) ? key : last_;
    }
  }

  // Those lanes that may have more.
  Mask Remain() const { return last_ > 0; }

 private:
  static constexpr T kLargest = sizeof(T) == 8 ? 1e300 : 1e37;
  V last_ = Seed::All(2 * kLargest), *keys_;
  Index size_ = 0;
  typename Seed::Integer mask_ = 1;
};

// Borders the factor with those of kCount rows that do not depend on the rows before them.
//
// A row depends on them if its pivot is below a share of its squared length: `least` has that of the
// equalities and that of the other rows. It then joins only if it is `forced` and would be the first
// to join. It gets a pivot below rounding, and its lane is then no longer `open`.
template <int kCount, typename Seed, typename T = typename Seed::T>
void Append(Terms<Seed>& terms, T* values, T* factor, const typename Seed::V* picks,
            const typename Seed::V* forced, const typename Seed::V* least, typename Seed::V& added,
            typename Seed::Mask& open, typename Seed::V* scratch) {
  using V = typename Seed::V;
  using Mask = typename Seed::Mask;
  const Shape<Seed>& shape = terms.shape;
  const Index width = shape.width, span = shape.span, old_top = terms.top;
  V *rows[kCount], *borders[kCount], earliest = Seed::All(shape.n);
  for (int v = 0; v < kCount; ++v) {
    const auto row = shape.Decode(picks[v]);
    const V first = row.sign != 0 ? Max(V{}, row.variable) : earliest;
    earliest = first < earliest ? first : earliest;
    rows[v] = scratch + v * width, borders[v] = scratch + kChunk * width + v * shape.capacity;
    shape.LoadRow(values, row, rows[v]);
  }
  const Index first = Seed::Fewest(earliest);
  shape.template Forward<kCount>(factor, terms.scales, rows, first);
  terms.template Times<kCount>(rows, borders, first);
  terms.template Forward<kCount>(borders);

  // What the working set leaves of the products of the new rows with one another.
  V block[kCount][kCount], lengths[kCount];
  for (int v = 0; v < kCount; ++v) {
    V sums[1][kCount];
    Seed::Dots(rows + v, rows, first, width, sums);
    for (int c = 0; c < kCount; ++c) block[v][c] = sums[0][c];
    lengths[v] = block[v][v] == 0 ? Seed::All(1) : block[v][v];  // A row of zeros depends on any.
  }
  for (Index k = 0; k < old_top; ++k) {
    V scaled[kCount];
    for (int v = 0; v < kCount; ++v) scaled[v] = borders[v][k] * terms.inverse[k];
    ForEach<kCount, kCount>([&](int r, int c) {
      if (c >= r) block[r][c] -= scaled[r] * borders[c][k];
    });
    for (int v = 0; v < kCount; ++v) borders[v][k] = scaled[v];
  }

  V places[kCount], pivots[kCount], inverses[kCount], lowest = Seed::All(shape.capacity);
  for (int v = 0; v < kCount; ++v) {
    V pivot = block[v][v];
    const Mask offered = open & (picks[v] >= 0) & (terms.counts < T(shape.capacity));
    Mask joins = offered & (pivot > (picks[v] < T(shape.p) ? least[0] : least[1]) * lengths[v]) & (terms.counts < T(shape.n));
    Mask exchanges = offered & (joins == 0) & (added == 0) & (lengths[v] > 0);
    if (Seed::Any(exchanges)) {
      exchanges &= Seed::Get(forced, Max(V{}, picks[v])) > 0;
      for (Index k = 0; k < old_top; ++k) exchanges &= terms.row[k] != picks[v];
      pivot = exchanges ? lengths[v] * kNoPivot<T> : pivot;
      joins |= exchanges, open &= exchanges == 0;
    }
    places[v] = joins ? terms.counts : Seed::All(-1);
    lowest = joins & (terms.counts < lowest) ? terms.counts : lowest;
    const V one = joins ? Seed::All(1) : V{};
    terms.counts += one, added += one;
    pivots[v] = pivot, inverses[v] = joins ? 1 / pivot : V{};
    for (int r = v + 1; r < kCount; ++r) {
      const V multiple = block[v][r] * inverses[v];
      for (int c = r; c < kCount; ++c) block[r][c] -= multiple * block[v][c];
      block[v][r] = multiple;
    }
  }

  terms.top = Seed::Most(terms.counts);
  for (Index slot = old_top; slot < terms.top; ++slot) terms.Clear(slot);
  for (Index slot = Seed::Fewest(lowest); slot < terms.top; ++slot) {
    Mask here[kCount], any{};
    for (int v = 0; v < kCount; ++v) any |= here[v] = places[v] == T(slot);
    if (!Seed::Any(any)) continue;
    auto take = [&](V& old, auto entry) __attribute__((always_inline)) {
      V value = old;
      for (int v = 0; v < kCount; ++v) value = here[v] ? entry(v) : value;
      old = value;
    };
    for (Index j = first; j < width; ++j) take(terms.M[slot * width + j], [&](int v) { return rows[v][j]; });
    for (Index k = 0; k < Least(slot, old_top); ++k)
      take(terms.U[k * span + slot], [&](int v) { return borders[v][k]; });
    // The rows of this chunk that came before lie in the slots just above.
    for (Index k = Max(Index(0), slot - kCount + 1); k < slot; ++k)
      for (int c = 0; c + 1 < kCount; ++c) {
        V entry{};
        for (int v = c + 1; v < kCount; ++v) entry = here[v] ? block[c][v] : entry;
        terms.U[k * span + slot] = any & (places[c] == T(k)) ? entry : terms.U[k * span + slot];
      }
    take(terms.row[slot], [&](int v) { return picks[v]; });
    take(terms.pivot[slot], [&](int v) { return pivots[v]; });
    take(terms.inverse[slot], [&](int v) { return inverses[v]; });
    take(terms.length[slot], [&](int v) { return lengths[v]; });
  }
}

// Offers each problem its `limit` rows of highest positive score, and more while none has joined.
// It works in place, and gives how many joined.
template <typename Seed, typename T = typename Seed::T>
void Join(Shape<Seed> shape, T*, T* values, T* factor, T* scores, T* forced, T* limit, T* least_pivot,
          T* terms_out, T* added_out, T* scratch) {
  using V = typename Seed::V;
  Terms<Seed> terms(shape, terms_out);
  terms.Read();
  Candidates<Seed> candidates((V*)scores, shape.rows, (V*)scratch + kChunk * (shape.width + shape.capacity));
  V allowance = *(V*)limit, added{}, picks[kChunk];
  for (typename Seed::Mask open = added == 0;;) {
    const V room = T(shape.n) - terms.counts, least = added == 0 ? Seed::All(1) : V{};
    const V wanted = open & candidates.Remain() ? Max(least, room < allowance ? room : allowance) : V{};
    Index count = Least(Seed::Most(wanted), kChunk);
    if (count <= 0) break;
    WithConstant<kChunk>(count, [&](auto size) { candidates.template Take<size.value>(wanted, picks); });
    allowance -= T(count);
    while (count > 0 && !Seed::Any(picks[count - 1] >= 0)) --count;
    if (count == 0) break;
    WithConstant<kChunk>(count, [&](auto size) {
      Append<size.value>(terms, values, factor, picks, (V*)forced, (V*)least_pivot, added, open, (V*)scratch);
    });
  }
  *terms.count = terms.counts, *(V*)added_out = added;
}

}  // namespace
}  // namespace jaxqp::slots
