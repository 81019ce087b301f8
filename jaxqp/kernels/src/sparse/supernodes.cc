// Groups columns into supernodes, storing some zeros where that saves scattered updates.
#include <algorithm>
#include <numeric>
#include <tuple>

#include "sparse/tree.h"

namespace jaxqp::sparse {
namespace {

// Rough costs in cycles, for one factorization and the several solves that follow it.
constexpr double kScatterCost = 1.5;    // An entry of an update.
constexpr double kRowCost = 6.0;        // A row index of a supernode.
constexpr double kEntryCost = 6.0;      // A stored entry.
constexpr double kMultiplyCost = 0.12;  // A multiply-add in a dense block.
// Lower panels run faster as separate, unrolled columns.
constexpr Index kMinHeight = kShortColumn + 2;
// Siblings share no entries in their diagonal block, so it is kept small.
constexpr Index kMaxSiblingWidth = 48;
// Groups are reordered this many at a time, which keeps their data in cache.
constexpr Index kWindow = 512;

// Whether `width` columns with `below` rows should be padded to `padded` rows to join a supernode.
bool WorthJoining(double width, double below, double padded) {
  const double saved = below * (kScatterCost * below / 2 + kRowCost);
  const double spent = width * (padded - below) * (kEntryCost + kMultiplyCost * padded);
  return width + padded >= kMinHeight && spent <= saved;
}

// Labels each node with the last node of its group. A group joins its parent's, or else those of
// its siblings when they have nearly the same rows, as the rows of a dense constraint block do.
Indices Leaders(const Tree& tree) {
  const Index size = tree.parent.size();
  Indices leader(size), width(size, 1), children, last_child(size, kNone), sibling(size, kNone);
  std::iota(leader.begin(), leader.end(), 0);
  const auto join = [&](Index from, Index to) {
    leader[from] = to;
    width[to] += width[from];
  };
  for (Index node = 0; node < size; ++node) {
    children.clear();
    for (Index c = last_child[node]; c != kNone; c = sibling[c]) children.push_back(c);
    std::stable_sort(children.begin(), children.end(),
                     [&](Index a, Index b) { return tree.below[a] > tree.below[b]; });
    const Index shared = tree.below[node] + 1;
    const Index sibling_width = std::min(shared / 2, kMaxSiblingWidth);
    Index open = kNone;
    for (const Index child : children) {
      const auto fits = [&](Index padded) {
        return WorthJoining(width[child], tree.below[child], padded);
      };
      if (fits(width[node] + tree.below[node])) {
        join(child, node);
      } else if (open != kNone && width[open] + width[child] <= sibling_width &&
                 fits(width[open] + shared)) {
        join(std::min(child, open), std::max(child, open));
        open = std::max(child, open);
      } else if (fits(shared)) {
        open = child;
      }
    }
    if (tree.parent[node] != kNone) {
      sibling[node] = last_child[tree.parent[node]];
      last_child[tree.parent[node]] = node;
    }
  }
  for (Index node = size - 1; node >= 0; --node) leader[node] = leader[leader[node]];
  return leader;
}

// The turn of each group, by leader. Postorder makes each group wait for the one before it. Going
// level by level lets the processor overlap them, and brings equal shapes together into runs.
Indices Schedule(const Tree& tree, const Indices& leader) {
  const Index size = leader.size();
  Indices groups, width(size, 0), level(size, 0), turn(size);
  for (Index node = 0; node < size; ++node) {
    ++width[leader[node]];
    if (leader[node] == node) groups.push_back(node);
  }
  const auto key = [&](Index g) { return std::tuple(level[g], width[g], tree.below[g], g); };
  for (auto begin = groups.begin(), end = begin; begin != groups.end(); begin = end) {
    end += std::min<ptrdiff_t>(kWindow, groups.end() - begin);
    for (auto group = begin; group != end; ++group) {
      if (tree.parent[*group] == kNone) continue;
      const Index above = leader[tree.parent[*group]];
      if (above <= end[-1]) level[above] = std::max(level[above], level[*group] + 1);
    }
    std::sort(begin, end, [&](Index a, Index b) { return key(a) < key(b); });
  }
  for (size_t i = 0; i < groups.size(); ++i) turn[groups[i]] = i;
  return turn;
}

}  // namespace

Partition FindSupernodes(const Tree& tree) {
  const Index size = tree.parent.size();
  const Indices leader = Leaders(tree), turn = Schedule(tree, leader);
  Indices nodes(size), supernode_of(size), parent_node;
  std::iota(nodes.begin(), nodes.end(), 0);
  std::stable_sort(nodes.begin(), nodes.end(),
                   [&](Index a, Index b) { return turn[leader[a]] < turn[leader[b]]; });

  Partition partition;
  for (Index begin = 0, end = 0; begin < size; begin = end) {
    const Index last = leader[nodes[begin]];
    while (end < size && leader[nodes[end]] == last) ++end;
    const Index pieces = (end - begin + kMaxWidth - 1) / kMaxWidth;
    const Index width = (end - begin + pieces - 1) / pieces;
    for (Index start = begin; start < end; start += width) {
      const Index stop = std::min(start + width, end);
      for (Index i = start; i < stop; ++i) supernode_of[nodes[i]] = partition.starts.size();
      partition.starts.push_back(start);
      parent_node.push_back(stop < end ? nodes[stop] : tree.parent[last]);
    }
  }
  partition.starts.push_back(size);
  for (const Index node : nodes) partition.order.push_back(tree.vertex[node]);
  for (const Index node : parent_node) {
    partition.parent.push_back(node == kNone ? kNone : supernode_of[node]);
  }
  return partition;
}

}  // namespace jaxqp::sparse
