// Rows join and leave a working set. Each is a change of rank one in the factor of M Mᵀ.
#pragma once

#include <initializer_list>
#include <type_traits>

#include "slots/layout.h"

namespace jaxqp::slots {
namespace {

// The rows with a positive score, best first. A key is a score whose last bits hold its row, so one
// maximum finds both, and the first of equal rows wins.
template <typename Seed>
class Candidates {
  using T = typename Seed::T;
  using V = typename Seed::V;
  using Integer = std::conditional_t<sizeof(T) == 8, std::int64_t, std::int32_t>;
  using Bits = std::conditional_t<Seed::kLanes == 1, Integer, decltype(V{} < V{})>;

 public:
  Candidates(const V* scores, Index rows, V* keys) : keys_(keys) {
    while (mask_ < rows) mask_ = 2 * mask_ + 1;
    for (Index i = 0; i < rows; ++i) {
      const V score = scores[i] > 1 / kLargest ? scores[i] : V{};
      const V capped = score < kLargest ? score : V{} + kLargest;
      const V key = Cast<V>(Bits((Cast<Bits>(capped) | mask_) - Integer(i)));
      keys[size_] = score > 0 ? key : V{};
      if constexpr (Seed::kLanes == 1) size_ += score > 0;
      else ++size_;
    }
  }

  // Takes out the best row of each lane that `wants` one. The others get -1.
  bool Take(const bool* wants, Index* picks) {
    V chains[4] = {};
    Index i = 0;
    for (; i + 4 <= size_; i += 4)
      for (int c = 0; c < 4; ++c) chains[c] = Max(chains[c], keys_[i + c]);
    for (; i < size_; ++i) chains[0] = Max(chains[0], keys_[i]);
    V best = Max(Max(chains[0], chains[1]), Max(chains[2], chains[3]));
    bool any = false;
    for (int lane = 0; lane < Seed::kLanes; ++lane) {
      const T key = Lane<T>(best, lane);
      picks[lane] = wants[lane] && key > 0 ? mask_ - (Cast<Integer>(key) & mask_) : -1;
      if (picks[lane] < 0) continue;
      any = true;
      if constexpr (Seed::kLanes == 1) {
        for (i = 0; keys_[i] != key;) ++i;
        keys_[i] = keys_[--size_];
      } else {
        Lane<T>(keys_[picks[lane]], lane) = 0;
      }
    }
    return any;
  }

 private:
  static constexpr T kLargest = sizeof(T) == 8 ? 1e300 : 1e37;

  template <typename To, typename From>
  static To Cast(From from) {
    To to;
    __builtin_memcpy(&to, &from, sizeof to);
    return to;
  }
  V* keys_;
  Index size_ = 0;
  Integer mask_ = 1;
};

// Borders the factor with those of kCount rows that do not depend on the rows before them.
//
// A row that does depend on them joins only if it is `forced` and would be the first to join. It
// gets a pivot below rounding, and its lane is then `closed`.
template <int kCount, typename Seed, typename T = typename Seed::T, typename V = typename Seed::V>
void Append(Terms<Seed>& terms, T* values, T* factor, const Index (*picks)[Seed::kLanes],
            const T* forced, Index* added, bool* closed, V* scratch) {
  constexpr int kLanes = Seed::kLanes;
  const Shape<Seed>& shape = terms.shape;
  const Index width = shape.width, old_top = terms.top;
  V *rows[kCount], *borders[kCount];
  Index first = shape.n;
  for (int v = 0; v < kCount; ++v) {
    Row decoded[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      decoded[lane] = picks[v][lane] < 0 ? Row{} : shape.Decode(picks[v][lane]);
      if (decoded[lane].sign) first = Least(first, decoded[lane].variable);
    }
    rows[v] = scratch + v * width, borders[v] = scratch + kChunk * width + v * shape.capacity;
    shape.LoadRows(values, decoded, rows[v]);
  }
  shape.template Forward<kCount>(factor, terms.scales, rows, first);
  terms.template Times<kCount>(rows, borders);

  // What the working set leaves of the products of the new rows with one another.
  V block[kCount][kCount], lengths[kCount];
  for (int v = 0; v < kCount; ++v) {
    V sums[1][kCount];
    Seed::Dots(rows + v, rows, first, width, sums);
    for (int c = 0; c < kCount; ++c) block[v][c] = sums[0][c];
    lengths[v] = block[v][v];
    terms.Forward(borders[v]);
  }
  for (Index k = 0; k < old_top; ++k) {
    V scaled[kCount];
    for (int v = 0; v < kCount; ++v) scaled[v] = borders[v][k] * terms.inverse[k];
    ForEach<kCount, kCount>([&](int r, int c) {
      if (c >= r) block[r][c] -= scaled[r] * borders[c][k];
    });
    for (int v = 0; v < kCount; ++v) borders[v][k] = scaled[v];
  }

  Index places[kCount][kLanes];
  for (int v = 0; v < kCount; ++v) {
    V place = V{} - 1, pivot = block[v][v], row = V{};
    for (int lane = 0; lane < kLanes; ++lane) {
      const Index pick = picks[v][lane];
      const T length = Lane<T>(lengths[v], lane);
      const bool open = pick >= 0 && !closed[lane] && terms.counts[lane] < shape.capacity;
      bool joins = open && Lane<T>(pivot, lane) > kDependent<T> * length && terms.counts[lane] < shape.n;
      if (open && !joins && !added[lane] && forced[pick * kLanes + lane] > 0 && length > 0) {
        joins = true;
        for (Index k = 0; k < terms.counts[lane]; ++k) joins &= terms.RowAt(k, lane) != pick;
        closed[lane] = joins;
        Lane<T>(pivot, lane) = length * (sizeof(T) == 8 ? 1e-17 : 1e-8);
      }
      places[v][lane] = joins ? terms.counts[lane]++ : -1;
      added[lane] += joins;
      Lane<T>(place, lane) = places[v][lane], Lane<T>(row, lane) = pick;
    }
    const V inverse = place >= 0 ? 1 / pivot : V{};
    for (int r = v + 1; r < kCount; ++r) {
      const V multiple = block[v][r] * inverse;
      for (int c = r; c < kCount; ++c) block[r][c] -= multiple * block[v][c];
      block[v][r] = multiple;
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      const Index slot = places[v][lane];
      bool written = slot < 0;
      for (int other = 0; other < lane; ++other) written |= places[v][other] == slot;
      if (written) continue;
      if (slot == terms.top) terms.Clear(terms.top++);
      const auto here = place == T(slot);
      V *__restrict to = terms.M + slot * width, *column = terms.U + slot;
      const Index span = shape.span;
      for (Index j = 0; j < width; ++j) to[j] = here ? rows[v][j] : to[j];
      for (Index k = 0; k < Least(slot, old_top); ++k)
        column[k * span] = here ? borders[v][k] : column[k * span];
      terms.row[slot] = here ? row : terms.row[slot];
      terms.pivot[slot] = here ? pivot : terms.pivot[slot];
      terms.inverse[slot] = here ? inverse : terms.inverse[slot];
      terms.length[slot] = here ? lengths[v] : terms.length[slot];
    }
    for (int c = 0; c < v; ++c)
      for (int lane = 0; lane < kLanes; ++lane)
        if (places[c][lane] >= 0 && places[v][lane] >= 0)
          Lane<T>(terms.U[places[c][lane] * shape.span + places[v][lane]], lane) = Lane<T>(block[c][v], lane);
  }
}

// Offers each problem its `limit` rows of highest positive score, and more while none has joined.
// It works in place, and gives how many joined.
template <typename Seed, typename T = typename Seed::T>
void Join(Shape<Seed> shape, T*, T* values, T* factor, T* scores, T* forced, T* limit, T* terms_out,
          T* added_out, T* scratch) {
  using V = typename Seed::V;
  constexpr int kLanes = Seed::kLanes;
  Terms<Seed> terms(shape, terms_out);
  terms.Read();
  Candidates<Seed> candidates((V*)scores, shape.rows, (V*)scratch + kChunk * (shape.width + shape.capacity));
  Index offered[kLanes] = {}, added[kLanes] = {}, picks[kChunk][kLanes];
  bool closed[kLanes] = {};
  for (;;) {
    int count = 0;
    for (; count < kChunk; ++count) {
      bool wants[kLanes], any = false;
      for (int lane = 0; lane < kLanes; ++lane) {
        const bool room = offered[lane] < limit[lane] && terms.counts[lane] + count < shape.n;
        any |= wants[lane] = !closed[lane] && (room || (count == 0 && !added[lane]));
      }
      if (!any || !candidates.Take(wants, picks[count])) break;
      for (int lane = 0; lane < kLanes; ++lane) {
        offered[lane] += wants[lane];
        closed[lane] |= count == 0 && wants[lane] && picks[0][lane] < 0;
      }
    }
    if (count == 0) break;
    WithConstant<kChunk>(count, [&](auto size) {
      Append<size.value>(terms, values, factor, picks, forced, added, closed, (V*)scratch);
    });
  }
  terms.Write();
  for (int lane = 0; lane < kLanes; ++lane) added_out[lane] = added[lane];
}

// Takes out one slot of each lane, or none where `slot` is the capacity. The later slots move up,
// as do the entries of the `carried` vectors. The row of U that is lost comes back as an update of
// rank one (Gill, Golub, Murray and Saunders, 1974).
template <typename Seed, int kCarried, typename T = typename Seed::T, typename V = typename Seed::V>
void Remove(Terms<Seed>& terms, V slot, Index low, V* const (&carried)[kCarried], V* __restrict w) {
  const Index top = terms.top, last = top - 1, width = terms.shape.width, span = terms.shape.span;
  const auto leaves = slot < T(top);
  V alpha{};
  for (Index j = low; j < top; ++j) w[j] = V{};
  for (int lane = 0; lane < Seed::kLanes; ++lane) {
    const Index s = Lane<T>(slot, lane);
    if (s >= top) continue;
    Lane<T>(alpha, lane) = Lane<T>(terms.pivot[s], lane);
    for (Index j = s + 1; j < top; ++j) Lane<T>(w[j - 1], lane) = Lane<T>(terms.U[s * span + j], lane);
    --terms.counts[lane];
  }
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
  terms.top = 0;
  for (Index count : terms.counts) terms.top = Max(terms.top, count);
}

// Takes out the slots that are `leaving`, in place. z, excess and moved are vectors over the slots.
// What the multiplier of a leaving slot has moved goes into u, as `Primal` will not see it.
template <typename Seed, typename T = typename Seed::T>
void Leave(Shape<Seed> shape, T*, T* leaving, T* z_in, T* excess_in, T* moved_in, T* u_in,
           T* terms_out, T* z, T* excess, T* moved, T* u, T* scratch) {
  using V = typename Seed::V;
  constexpr int kLanes = Seed::kLanes;
  Terms<Seed> terms(shape, terms_out);
  terms.Read();
  for (Index k = 0; k < shape.capacity; ++k)
    ((V*)z)[k] = ((V*)z_in)[k], ((V*)excess)[k] = ((V*)excess_in)[k], ((V*)moved)[k] = ((V*)moved_in)[k];
  for (Index j = 0; j < shape.width; ++j) ((V*)u)[j] = ((V*)u_in)[j];
  Index next[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) next[lane] = terms.counts[lane] - 1;
  for (;;) {
    V slot = V{} + T(shape.capacity);
    Index low = shape.capacity;
    for (int lane = 0; lane < kLanes; ++lane) {
      Index& k = next[lane];
      while (k >= 0 && !(leaving[k * kLanes + lane] > 0)) --k;
      if (k < 0) continue;
      V amount{};
      Lane<T>(amount, lane) = moved[k * kLanes + lane];
      const V* row = terms.M + k * shape.width;
      for (Index j = 0; j < shape.width; ++j) ((V*)u)[j] += amount * row[j];
      Lane<T>(slot, lane) = k, low = Least(low, k--);
    }
    if (low == shape.capacity) break;
    Remove(terms, slot, low, {(V*)z, (V*)excess, (V*)moved}, (V*)scratch);
  }
  terms.Write();
}

}  // namespace
}  // namespace jaxqp::slots
