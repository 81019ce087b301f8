// Left-looking supernodal LDLᵀ of K = [[P + diag(diagonal), Cᵀ], [C, -diag(1 / weights)]].
//
// Each panel is assembled, receives the updates of its descendants, and is factored. So a thread
// can begin a panel of a large front while another still works on the one before.
//
// What is factored is S K S with S = diag(1, √weights). Its lower right block is -I, so a weight
// of zero needs no special case; without pivoting, the scaling has no effect on accuracy.
#pragma once

#include "sparse/product.h"
#include "sparse/tasks.h"

namespace jaxqp::sparse {
namespace {

template <typename T>
struct Limits {
  static constexpr bool kDouble = sizeof(T) == 8;
  static constexpr T kEpsilon = kDouble ? __DBL_EPSILON__ : __FLT_EPSILON__;
  static constexpr T kRootEpsilon = kDouble ? 0x1p-26 : 0x1.6a09e6p-12;
  static constexpr T kTiny = kDouble ? __DBL_MIN__ : __FLT_MIN__;
  static constexpr T kHuge = kDouble ? __DBL_MAX__ : __FLT_MAX__;
  // The least pivot once one has failed, relative to the terms that were summed into it. It allows
  // for the errors that those terms inherit; float has fewer digits to spare.
  static constexpr T kCautiousFloor = (kDouble ? 256 : 32) * kEpsilon;
  static constexpr T kClearlyWrong = 1e-3;  // a share of the same terms
};

// What the tasks of one factorization share.
template <typename R>
struct Factorization {
  using V = typename R::V;
  Plan plan;
  Index n;
  const V *values, *diagonal;
  V* factor;
  // For each step, the sum of the magnitudes of the terms of its pivot, and later the pivot.
  V* pivots;
  V* floors;  // Where each task left the floor of its pivots.
  Progress progress;
  const V* clearly_wrong;  // Infinite where P cannot be indefinite.
};

// The work of one task.
template <typename R>
class Elimination : Factorization<R> {
  using T = typename R::T;
  using V = typename R::V;
  using S = Segment<R>;
  using Base = Factorization<R>;
  using Base::plan, Base::n, Base::factor, Base::pivots;

 public:
  Elimination(const Base& shared, Index task)
      : Base(shared),
        task_(task),
        step_(plan.tasks[task].step),
        assembled_(step_),
        panel_(factor + plan.diagonals[step_]),
        rows_(plan.rows + plan.tasks[task].row),
        entry_(plan.entries + plan.tasks[task].entry),
        updates_(plan.updates + plan.tasks[task].update) {}

  void Eliminate() {
    for (Index r = plan.tasks[task_].run; r < plan.tasks[task_ + 1].run; ++r) {
      const Run run = plan.runs[r];
      if (run.reach != kNone) {
        Assemble(run.reach);
        WithConstant<0, kShortColumn>(run.shape.below,
                                      [&](auto below) { ShortColumns<below.value>(run.count); });
        continue;
      }
      // Narrow panels are assembled many at a time.
      if (run.shape.width <= kColumns) Assemble(step_ + run.count * run.shape.width);
      for (Index s = 0; s < run.count; ++s) {
        Assemble(step_ + run.shape.width);
        Receive(run.shape);
        Panel(run.shape);
        step_ += run.shape.width, panel_ += run.shape.size(), rows_ += run.shape.below;
      }
    }
    this->floors[task_] = floor_;
  }

 private:
  // Columns of a panel are eliminated in registers this many at a time.
  static constexpr Index kColumns = 4;

  // Fills the panels before step `end` with the entries of S K S. This is put off until they are
  // needed, so that a large factor passes through the cache only once.
  void Assemble(Index end) {
    if (end <= assembled_) return;
    const Base own = *this;
    const Index first = own.plan.diagonals[assembled_], last = own.plan.diagonals[end];
    __builtin_memset(own.factor + first, 0, sizeof(V) * (last - first));
    for (Index step = assembled_; step < end; ++step) {
      const Index row = own.plan.order[step];
      V pivot = V{} - 1, magnitude = V{} + 1;
      if (row < own.n) {
        pivot = own.values[row] + own.diagonal[row];
        magnitude = Abs(own.values[row]) + Abs(own.diagonal[row]);
      }
      own.factor[own.plan.diagonals[step]] = pivot, own.pivots[step] = magnitude;
    }
    const V* scales = own.factor + own.plan.panel_size();
    const Entry* entry = entry_;
    for (; entry->address < last; ++entry) {
      V value = own.values[own.n + entry->value];
      if (entry->row >= own.n) {
        const V scale = scales[entry->row - own.n];
        value = scale == 0 ? V{} : scale * value;
      }
      own.factor[entry->address] = value;
    }
    entry_ = entry, assembled_ = end;
  }

  // A pivot smaller than the rounding error of its terms is noise, and dividing by it would spoil
  // the rest of the factor, so it is raised to that size. A wrong sign is a failure, and shows
  // that the noise is larger: the floor then rises for the rest of the task and for its ancestors.
  // But a clearly wrong sign stands, as P may be definite only along the rows.
  V Pivot(V value, Index step, V terms) {
    using L = Limits<T>;
    const T expected = plan.order[step] < n ? 1 : -1;
    const V least = floor_ * terms + L::kTiny;
    V size = expected * value;
    if constexpr (R::kCount == 1) {
      if (__builtin_expect(size > least && size <= L::kHuge, true)) return pivots[step] = value;
    }
    const V sign = size < -*this->clearly_wrong * terms ? V{} - expected : V{} + expected;
    size = sign * value;
    const auto sound = (size <= L::kHuge ? size : V{}) > 0;
    floor_ = sound ? floor_ : V{} + L::kCautiousFloor;
    V replacement = Abs(size) + L::kCautiousFloor * terms;
    replacement = replacement <= L::kHuge ? replacement : V{} + 1 / L::kEpsilon;
    replacement = replacement > L::kTiny ? replacement : V{} + L::kRootEpsilon;
    return pivots[step] = sign * (sound ? (size > least ? size : least) : replacement);
  }

  template <Index kBelow>
  __attribute__((noinline)) void ShortColumns(Index count) {
    V *const entries = factor, *const magnitudes = pivots, *panel = panel_;
    const Index *addresses = updates_, *rows = rows_, end = step_ + count;
    for (Index step = step_; step < end; ++step, panel += kBelow + 1, rows += kBelow) {
      const V inverse = panel[0] = 1 / Pivot(panel[0], step, magnitudes[step]);
      V column[kBelow + 1], scaled[kBelow + 1];
      JAXQP_UNROLL
      for (Index i = 0; i < kBelow; ++i) {
        column[i] = panel[i + 1];
        panel[i + 1] = scaled[i] = column[i] * inverse;
      }
      JAXQP_UNROLL
      for (Index j = 0; j < kBelow; ++j) {
        magnitudes[rows[j]] += Abs(scaled[j] * column[j]);
        JAXQP_UNROLL
        for (Index i = j; i < kBelow; ++i) entries[*addresses++] -= scaled[i] * column[j];
      }
    }
    step_ = end, panel_ = panel, rows_ = rows, updates_ = addresses;
  }

  void Receive(Supernode node) {
    for (Index count = *updates_++, ready = task_; count > 0; --count) {
      const Update& update = *(const Update*)updates_;
      const Index* places = (const Index*)(&update + 1);
      updates_ = places + update.rows;
      if (update.task != ready && update.task != task_) {
        this->progress.Await(ready = update.task);
        floor_ = Max(floor_, this->floors[ready]);
      }
      Subtract({factor + update.address, update.height, pivots + update.step, update.width,
                update.rows, update.columns, places, panel_, node.height(), pivots + step_});
    }
  }

  __attribute__((noinline)) static void Subtract(const Product<R>& product) { product.Subtract(); }

  // After strip number s, the last 2^k strips update the next 2^k, for the largest 2^k that divides
  // s. This is recursive halving unrolled, and leaves most of the work to large products.
  void Panel(Supernode node) {
    const Index height = node.height();
    for (Index begin = 0;; begin += kColumns) {
      const Index end = Least(begin + kColumns, node.width), span = end & -end;
      WithConstant<1, kColumns>(end - begin, [&](auto width) { Strip<width.value>(height, begin); });
      if (end == node.width) return;
      Subtract({panel_ + (end - span) * height + end, height, pivots + step_ + end - span, span,
                height - end, Index(Least(span, node.width - end)), plan.ascending,
                panel_ + end * height + end, height, pivots + step_ + end});
    }
  }

  template <Index kWidth>
  void Strip(std::int64_t height, Index begin) {
    V *const block = panel_ + begin * height + begin, inverses[kWidth];
    V weighted[kWidth][kWidth], lower[kWidth][kWidth];  // L D and L, in the diagonal block.
    JAXQP_UNROLL
    for (Index j = 0; j < kWidth; ++j) {
      V terms = pivots[step_ + begin + j];
      JAXQP_UNROLL
      for (Index i = 0; i <= j; ++i) {
        V value = block[i * height + j];
        JAXQP_UNROLL
        for (Index k = 0; k < i; ++k) value -= weighted[j][k] * lower[i][k];
        weighted[j][i] = value;
        if (i == j) break;
        block[i * height + j] = lower[j][i] = value * inverses[i];
        terms += Abs(value * lower[j][i]);
      }
      block[j * height + j] = inverses[j] = 1 / Pivot(weighted[j][j], step_ + begin + j, terms);
    }
    for (Index i = kWidth, end = height - begin; i < end; i += S::kLength) {
      typename S::X row[kWidth];
      JAXQP_UNROLL
      for (Index j = 0; j < kWidth; ++j) {
        row[j] = S::At(block + j * height + i);
        JAXQP_UNROLL
        for (Index k = 0; k < j; ++k) row[j] -= row[k] * lower[j][k];
      }
      JAXQP_UNROLL
      for (Index j = 0; j < kWidth; ++j) {
        S::Store(block + j * height + i, end - i, row[j] * inverses[j]);
      }
    }
  }

  const Index task_;
  Index step_, assembled_;
  V* panel_;
  const Index* rows_;
  const Entry* entry_;
  const Index* updates_;
  V floor_ = V{} + Limits<T>::kEpsilon;
};

// `sound` tells whether every pivot was finite and had a clear sign, and n of them were positive.
template <typename R, typename T = typename R::T>
void Factor(Shape shape, Shared starts, Shared, Shared indices, T* values, T* diagonal, T* weights,
            T* factor, T* sound, T* scratch) {
  using V = typename R::V;
  const Plan plan(*indices);
  const Index tasks = plan.header.task_count;
  V *pivots = (V*)scratch, *floors = pivots + plan.header.size;
  T* scales = (T*)((V*)factor + plan.panel_size());
  for (std::int64_t i = 0; i < std::int64_t{shape.m} * R::kCount; ++i) scales[i] = Root(weights[i]);
  const V share = V{} + Limits<T>::kClearlyWrong;
  V clearly_wrong = share;
  if (((const Index*)*starts)[shape.n] == 0) {  // P is diagonal.
    clearly_wrong = V{} + T(__builtin_inf());
    for (Index j = 0; j < shape.n; ++j) clearly_wrong = ((V*)values)[j] < 0 ? share : clearly_wrong;
  }
  const Progress progress(floors + tasks, tasks);
  const Factorization<R> shared{plan,       shape.n, (V*)values, (V*)diagonal,
                                (V*)factor, pivots,  floors,     progress, &clearly_wrong};
  progress.Run(shape.threads, plan.header.factor_threads, true,
               [&](Index task) { Elimination<R>(shared, task).Eliminate(); });
  V floor{};
  for (Index task = 0; task < tasks; ++task) floor = Max(floor, floors[task]);
  V surplus{};  // Of positive pivots.
  for (Index step = 0; step < plan.header.size; ++step)
    surplus += (pivots[step] > 0 ? V{} + 1 : V{}) - T(plan.order[step] < shape.n);
  *(V*)sound = (floor == Limits<T>::kEpsilon) & (surplus == 0) ? V{} + 1 : V{};
}

}  // namespace
}  // namespace jaxqp::sparse
