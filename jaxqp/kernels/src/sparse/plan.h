// The layout of a sparse LDLᵀ factor, as the symbolic analysis hands it to the numeric kernels.
//
// A supernode is a run of `width` columns that share `below` rows under their diagonal block. It
// is stored as a column-major panel of height width + below, with 1/pivot on the diagonal. A
// factor is all the panels, one after another, and then the scale of each row of C.
#pragma once

#include <cstdint>

namespace jaxqp::sparse {

using Index = int32_t;

// A lone column with at most this many rows has the address of each of its updates listed.
constexpr Index kShortColumn = 8;
// Wider supernodes are cut, which bounds both the scratch and the unused upper triangles.
constexpr Index kMaxWidth = 192;
// Updates are multiplied out at most this many columns at a time.
constexpr Index kUpdateColumns = 128;

struct Supernode {
  Index width, below;

  Index height() const { return width + below; }
  Index size() const { return width * height(); }
  bool is_short_column() const { return width == 1 && below <= kShortColumn; }
};

// Consecutive supernodes of one shape, which the kernels take in one specialized loop.
struct Run {
  Supernode shape;
  Index count;
};

// A view of the one integer array that holds the header and then the lists, in this order.
struct Plan {
  struct Header {
    Index size, run_count, row_count, entry_count, panel_size, max_height;
  };

  explicit Plan(const Index* data)
      : header(*reinterpret_cast<const Header*>(data)),
        runs(reinterpret_cast<const Run*>(data + sizeof(Header) / sizeof(Index))),
        order(reinterpret_cast<const Index*>(runs + header.run_count)),
        rank(order + header.size),
        rows(rank + header.size),
        diagonals(rows + header.row_count),
        entries(diagonals + header.size),
        updates(entries + header.entry_count) {}

  Header header;
  const Run* runs;
  const Index* order;      // The row of K that is eliminated at each step.
  const Index* rank;       // The step at which each row of K is eliminated.
  const Index* rows;       // For each supernode, the steps of its rows below, ascending.
  const Index* diagonals;  // The address in the factor of each diagonal entry of K.
  const Index* entries;    // The same for the strict lower triangle of K, row by row.
  // For a short column, the addresses of the lower triangle of its update, column by column.
  // For any other supernode, one record for each supernode that it updates: the number of columns
  // hit, the target's address and height, then the place in the target of each remaining row.
  const Index* updates;
};

constexpr Index kRecordHeader = 3;

}  // namespace jaxqp::sparse
