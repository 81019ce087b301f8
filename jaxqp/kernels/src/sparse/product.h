// The dense product behind every update of a supernodal factor.
#pragma once

#include <cstdint>

namespace jaxqp::sparse {

// A column-major block.
template <typename T>
struct Block {
  T* data;
  int stride;

  T* at(int row, int column) const { return data + int64_t{column} * stride + row; }
};

// Subtracts a bᵀ from the rows-by-columns block c, or from zero if `overwrite` is set. Entries of
// c above its diagonal become unspecified. `depth` is at most kMaxWidth, and a few elements past
// the end of b must be readable.
template <typename T>
void SubtractLowerProduct(int rows, int columns, int depth, Block<const T> a, Block<const T> b,
                          Block<T> c, bool overwrite);

}  // namespace jaxqp::sparse
