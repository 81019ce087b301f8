// The elimination tree of a symmetric pattern, and its partition into supernodes.
#pragma once

#include <stddef.h>

#include <vector>

#include "sparse/plan.h"

namespace jaxqp::sparse {

using Indices = std::vector<Index>;

constexpr Index kNone = -1;

// Adjacency lists with both directions of each edge and no loops.
struct Graph {
  Index size;
  const Index* starts;
  const Index* neighbours;
};

// Nodes are numbered in postorder, so a parent comes after its children.
struct Tree {
  Indices vertex;  // The graph's vertex at each node.
  Indices parent;
  Indices below;  // The number of entries under the diagonal in the node's column of L.
};

struct Partition {
  Indices order;   // The graph's vertices in their final order of elimination.
  Indices starts;  // The first step of each supernode, and then the number of steps.
  Indices parent;  // The tree of supernodes.
};

Indices Inverse(const Indices& permutation);

// Takes time nearly linear in the size of the graph, however large the factor is.
Tree EliminationTree(const Graph& graph, const Index* order);

Partition FindSupernodes(const Tree& tree);

}  // namespace jaxqp::sparse
