#include "sparse/tree.h"

#include <numeric>

namespace jaxqp::sparse {
namespace {

// Liu's algorithm: step i adopts the current root of each earlier neighbour.
Indices Parents(const Graph& graph, const Indices& order) {
  const Indices rank = Inverse(order);
  Indices parent(graph.size, kNone), shortcut(graph.size, kNone);
  for (Index i = 0; i < graph.size; ++i) {
    for (Index e = graph.starts[order[i]]; e < graph.starts[order[i] + 1]; ++e) {
      for (Index node = rank[graph.neighbours[e]]; node < i;) {
        const Index next = shortcut[node];
        shortcut[node] = i;
        if (next == kNone) parent[node] = i;
        node = next == kNone ? i : next;
      }
    }
  }
  return parent;
}

Indices SubtreeSizes(const Indices& parent) {
  Indices sizes(parent.size(), 1);
  for (size_t node = 0; node < parent.size(); ++node) {
    if (parent[node] != kNone) sizes[parent[node]] += sizes[node];
  }
  return sizes;
}

// Each node takes the last free stretch of its parent's range, and stands at the end of it.
Indices PostorderNumbers(const Indices& parent) {
  const Index size = parent.size();
  const Indices sizes = SubtreeSizes(parent);
  Indices number(size), free_end(size);
  Index roots_end = size;
  for (Index node = size - 1; node >= 0; --node) {
    Index& end = parent[node] == kNone ? roots_end : free_end[parent[node]];
    number[node] = free_end[node] = end - 1;
    end -= sizes[node];
  }
  return number;
}

// Row i of L is the union of the tree paths from i's earlier neighbours up to i. Put +1 on each
// such neighbour, -1 on the common ancestor of each consecutive pair and -1 on i: the sum over a
// node's subtree is then 1 if the row has an entry in its column, else 0 (Gilbert, Ng and Peyton).
Indices CountBelow(const Graph& graph, const Indices& vertex, const Indices& parent) {
  const Indices rank = Inverse(vertex);
  Indices count(graph.size, 0), previous(graph.size, kNone), merged(graph.size);
  std::iota(merged.begin(), merged.end(), 0);
  const auto unfinished_ancestor = [&](Index node) {
    while (merged[node] != node) node = merged[node] = merged[merged[node]];
    return node;
  };
  for (Index j = 0; j < graph.size; ++j) {
    for (Index e = graph.starts[vertex[j]]; e < graph.starts[vertex[j] + 1]; ++e) {
      const Index i = rank[graph.neighbours[e]];
      if (i < j) continue;
      ++count[j];
      --count[previous[i] == kNone ? i : unfinished_ancestor(previous[i])];
      previous[i] = j;
    }
    if (parent[j] == kNone) continue;
    merged[j] = parent[j];
    count[parent[j]] += count[j];
  }
  return count;
}

}  // namespace

Indices Inverse(const Indices& permutation) {
  Indices inverse(permutation.size());
  for (size_t i = 0; i < permutation.size(); ++i) inverse[permutation[i]] = i;
  return inverse;
}

Tree EliminationTree(const Graph& graph, const Index* order) {
  const Indices parent = Parents(graph, Indices(order, order + graph.size));
  const Indices number = PostorderNumbers(parent);
  Tree tree{Indices(graph.size), Indices(graph.size), {}};
  for (Index node = 0; node < graph.size; ++node) {
    tree.vertex[number[node]] = order[node];
    tree.parent[number[node]] = parent[node] == kNone ? kNone : number[parent[node]];
  }
  tree.below = CountBelow(graph, tree.vertex, tree.parent);
  return tree;
}

}  // namespace jaxqp::sparse
