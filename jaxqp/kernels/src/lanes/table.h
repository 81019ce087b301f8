// Kernels that hold one problem in each lane of a SIMD register, as a table per register width.
//
// A group is as many problems as a register has lanes. Its matrices are one run of registers:
// the lower triangle of P by rows, then the rows of C, padded with zero rows to whole strips.
// A vector is a (length, batch) array, of which a group takes one register from each row.
#pragma once

#include <cstdint>

namespace jaxqp::lanes {

using Index = std::int64_t;

constexpr Index kStrip = 4;   // rows of C that are swept together
constexpr Index kPanel = 64;  // rows of C that are condensed while they stay in cache

// The columns outside which a strip is zero in every lane.
struct Extent {
  std::int32_t first, last;
};

struct Sizes {
  Index n, m, batch;
};

// Where each lane of a group finds its row-major matrices; C is A (of `p` rows) above G.
template <typename T>
struct Sources {
  const T *P[16], *A[16], *G[16];
  Index p;
};

template <typename T>
struct Group {
  const T* values;
  const Extent* extents;
  void* scratch;  // room for 3n + 4 kPanel registers
};

enum Reduction : std::int32_t { kDot, kLargestProduct, kLargest, kSteepestFall };

template <typename T>
struct Table {
  void (*pack)(Sizes, const Sources<T>&, T* values, Extent* extents);
  void (*norms)(Sizes, Group<T>, const T* column_scale, const T* row_scale, T* P_columns,
                T* C_columns, T* C_rows);
  void (*scale)(Sizes, Group<T>, const T* column_scale, const T* row_scale, const T* cost_scale,
                T* values);
  void (*multiply)(Sizes, Group<T>, const T* x, const T* z, T* Px, T* Cx, T* Ctz);
  void (*factor)(Sizes, Group<T>, const T* diagonal, const T* weights, T boost, T* factor,
                 bool* ok);
  void (*solve)(Sizes, Group<T>, const T* factor, const T* weights, const T* rx, const T* rz,
                T* dx, T* dz);
  void (*reduce)(Reduction, Index length, Index batch, const T* a, const T* b, T* result);
};

// Defined in the translation unit that is compiled for registers of that many bytes.
template <typename T, int kBytes>
const Table<T>& TableFor();

}  // namespace jaxqp::lanes
