// Forward and backward substitution with a supernodal LDLᵀ factor.
#include <algorithm>

#include "sparse/numeric.h"

namespace jaxqp::sparse {
namespace {

// Columns are applied this many at a time, so the vector is read once for all of them.
constexpr Index kBlock = 4;

// Calls visit with `width`, which is at most kBlock, as a compile-time constant.
template <Index kWidth = 1, typename Visit>
void WithWidth(Index width, Visit visit) {
  if constexpr (kWidth < kBlock) {
    if (width != kWidth) return WithWidth<kWidth + 1>(width, visit);
  }
  visit(std::integral_constant<Index, kWidth>{});
}

// In the next two functions `block` points at a diagonal entry, `x` at the block's own unknowns,
// and rest(i) is the unknown of row i of the `below` rows under the block.
template <Index kWidth, typename T, typename Rest>
void ForwardBlock(const T* __restrict block, int64_t height, Index below, T* x, Rest rest) {
  T solved[kWidth];
  for (Index j = 0; j < kWidth; ++j) {
    solved[j] = x[j];
    for (Index k = 0; k < j; ++k) solved[j] -= block[k * height + j] * solved[k];
    x[j] = solved[j] * block[j * height + j];
  }
  for (Index i = 0; i < below; ++i) {
    T value = rest(i);
    for (Index k = 0; k < kWidth; ++k) value -= block[k * height + kWidth + i] * solved[k];
    rest(i) = value;
  }
}

// Rows are taken from the bottom up, since the nearest unknown is the one computed last.
template <Index kWidth, typename T, typename Rest>
void BackwardBlock(const T* block, int64_t height, Index below, T* x, Rest rest) {
  T solved[kWidth];
  for (Index k = 0; k < kWidth; ++k) solved[k] = x[k];
  for (Index i = below - 1; i >= 0; --i) {
    for (Index k = 0; k < kWidth; ++k) solved[k] -= block[k * height + kWidth + i] * rest(i);
  }
  for (Index j = kWidth - 1; j >= 0; --j) {
    for (Index k = 0; k < j; ++k) solved[k] -= block[k * height + j] * solved[j];
    x[j] = solved[j];
  }
}

// Takes the last rows of a backward block in whole SIMD vectors, and returns how many remain.
// Compilers do not vectorize a floating-point sum by themselves.
template <Index kWidth, typename T>
Index BackwardVectors(const T* block, int64_t height, Index below, T* x) {
  typedef T Vector __attribute__((vector_size(32), aligned(sizeof(T)), may_alias));
  constexpr Index kLanes = sizeof(Vector) / sizeof(T);
  if (below < kLanes) return below;
  Vector sums[kWidth] = {};
  for (; below >= kLanes; below -= kLanes) {
    const Index row = kWidth + below - kLanes;
    for (Index k = 0; k < kWidth; ++k) {
      sums[k] += *reinterpret_cast<const Vector*>(block + k * height + row) *
                 *reinterpret_cast<const Vector*>(x + row);
    }
  }
  for (Index k = 0; k < kWidth; ++k) {
    T sum = 0;
    for (Index lane = 0; lane < kLanes; ++lane) sum += sums[k][lane];
    x[k] -= sum;
  }
  return below;
}

// A wide panel works on a contiguous copy of its unknowns.
template <typename T>
void Gather(Supernode node, const T* own, const T* x, const Index* rows, T* dense) {
  for (Index i = 0; i < node.width; ++i) dense[i] = own[i];
  for (Index i = 0; i < node.below; ++i) dense[node.width + i] = x[rows[i]];
}

// x ← D⁻¹ L⁻¹ x
template <typename T>
JAXQP_SPARSE_CLONES void Forward(const Plan& plan, const T* panel, T* x, T* dense) {
  const Index* rows = plan.rows;
  T* own = x;
  for (Index s = 0; s < plan.header.supernode_count; ++s) {
    const Supernode node = plan.supernodes[s];
    const int64_t height = node.height();
    if (node.width <= kBlock) {
      WithWidth(node.width, [&](auto width) {
        ForwardBlock<width>(panel, height, node.below, own,
                            [&](Index i) -> T& { return x[rows[i]]; });
      });
    } else {
      Gather(node, own, x, rows, dense);
      for (Index j = 0; j < node.width; j += kBlock) {
        WithWidth(std::min(kBlock, node.width - j), [&](auto width) {
          T* rest = dense + j + width;
          ForwardBlock<width>(panel + j * height + j, height, height - j - width, dense + j,
                              [&](Index i) -> T& { return rest[i]; });
        });
      }
      for (Index i = 0; i < node.width; ++i) own[i] = dense[i];
      for (Index i = 0; i < node.below; ++i) x[rows[i]] = dense[node.width + i];
    }
    own += node.width;
    panel += node.size();
    rows += node.below;
  }
}

// x ← L⁻ᵀ x
template <typename T>
JAXQP_SPARSE_CLONES void Backward(const Plan& plan, const T* factor, T* x, T* dense) {
  const T* panel = factor + plan.header.panel_size;
  const Index* rows = plan.rows + plan.header.row_count;
  T* own = x + plan.header.size;
  for (Index s = plan.header.supernode_count - 1; s >= 0; --s) {
    const Supernode node = plan.supernodes[s];
    const int64_t height = node.height();
    own -= node.width;
    panel -= node.size();
    rows -= node.below;
    if (node.width <= kBlock) {
      WithWidth(node.width, [&](auto width) {
        BackwardBlock<width>(panel, height, node.below, own, [&](Index i) { return x[rows[i]]; });
      });
    } else {
      Gather(node, own, x, rows, dense);
      for (Index j = (node.width - 1) / kBlock * kBlock; j >= 0; j -= kBlock) {
        WithWidth(std::min(kBlock, node.width - j), [&](auto width) {
          const T* block = panel + j * height + j;
          const T* rest = dense + j + width;
          const Index left = BackwardVectors<width>(block, height, height - j - width, dense + j);
          BackwardBlock<width>(block, height, left, dense + j, [&](Index i) { return rest[i]; });
        });
      }
      for (Index i = 0; i < node.width; ++i) own[i] = dense[i];
    }
  }
}

}  // namespace

template <typename T>
void Solve(const Plan& plan, const T* factor, Index n, Strided<const T> rx, Strided<const T> rz,
           Strided<T> dx, Strided<T> dz, T* scratch) {
  const Index m = plan.header.size - n;
  const T* scales = factor + plan.header.panel_size;
  // An absent row gives zero even if its right-hand side is not finite.
  const auto scaled = [&](Index i, T value) { return scales[i] == 0 ? 0 : scales[i] * value; };
  T* x = scratch;
  for (Index i = 0; i < n; ++i) x[plan.rank[i]] = rx[i];
  for (Index i = 0; i < m; ++i) x[plan.rank[n + i]] = scaled(i, rz[i]);
  Forward(plan, factor, x, x + plan.header.size);
  Backward(plan, factor, x, x + plan.header.size);
  for (Index i = 0; i < n; ++i) dx[i] = x[plan.rank[i]];
  for (Index i = 0; i < m; ++i) dz[i] = scales[i] * x[plan.rank[n + i]];
}

template decltype(Solve<float>) Solve<float>;
template decltype(Solve<double>) Solve<double>;

}  // namespace jaxqp::sparse
