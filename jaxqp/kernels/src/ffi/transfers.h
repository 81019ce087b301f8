// Moves the arrays of one group between XLA's buffers and the arena.
//
// A buffer holds one member after another. The arena holds one entry after another, each as a
// register with a lane for each member. So a transfer is a transposition.
#pragma once

#include <algorithm>
#include <cstring>

#include "kernel.h"

#define JAXQP_INLINE inline __attribute__((always_inline))

namespace jaxqp {
namespace {

// As `Transfer` in compiler/emit.py has it.
struct Transfer {
  enum Kind : Index { kCopyIn, kAddresses, kCopyOut } kind;
  Index buffer, offset, itemsize, length;
  Index once;  // All members share the array, and the code never overwrites its place in the arena.
};

struct Batch {
  const Index* shape;
  Index depth, size;
};

// A transfer's buffer in one call.
struct Buffer {
  char* data;
  Index stride;  // The bytes from one member to the next, or 0 if all share the array.
  // The leading axes, if the array is broadcast along some axes of the batch and not others.
  const Index* leading;

  char* Member(Index member, const Batch& batch) const {
    if (!leading) return data + member * stride;
    Index place = 0, members = 1;
    for (Index axis = batch.depth - 1; axis >= 0; member /= batch.shape[axis--]) {
      if (leading[axis] > 1) place += member % batch.shape[axis] * members;
      members *= leading[axis];
    }
    return data + place * stride;
  }
};

template <typename Item, int kCount>
struct Items {
  typedef Item V __attribute__((vector_size(kCount * sizeof(Item)), aligned(sizeof(Item))));
};

// Transposes a tile of four rows of four items in registers.
template <typename Item>
JAXQP_INLINE void TransposeTile(Item* const* from, Item* const* to) {
  using V = typename Items<Item, 4>::V;
  const V a = *(V*)from[0], b = *(V*)from[1], c = *(V*)from[2], d = *(V*)from[3];
  const V ab02 = {a[0], b[0], a[2], b[2]}, ab13 = {a[1], b[1], a[3], b[3]};
  const V cd02 = {c[0], d[0], c[2], d[2]}, cd13 = {c[1], d[1], c[3], d[3]};
  *(V*)to[0] = V{ab02[0], ab02[1], cd02[0], cd02[1]};
  *(V*)to[1] = V{ab13[0], ab13[1], cd13[0], cd13[1]};
  *(V*)to[2] = V{ab02[2], ab02[3], cd02[2], cd02[3]};
  *(V*)to[3] = V{ab13[2], ab13[3], cd13[2], cd13[3]};
}

template <int kLanes, bool kInward, typename Item>
JAXQP_INLINE void Transpose(char* const* members, Index length, Item* registers) {
  if (kLanes >= 4 && sizeof(Item) >= 4 && length >= 4) {
    for (Index next = 0; next < length; next += 4) {
      const Index k = std::min(next, length - 4);  // The last tile may overlap the one before.
      for (int lane = 0; lane + 4 <= kLanes; lane += 4) {
        Item *own[4], *packed[4];
        for (int i = 0; i < 4; ++i) {
          own[i] = (Item*)members[lane + i] + k;
          packed[i] = registers + (k + i) * kLanes + lane;
        }
        TransposeTile<Item>(kInward ? own : packed, kInward ? packed : own);
      }
    }
    return;
  }
  for (Index k = 0; k < length; ++k, registers += kLanes) {
    asm("" : "+r"(registers));  // These loops are too short to gain from being vectorized.
    for (int lane = 0; lane < kLanes; ++lane) {
      Item& own = ((Item*)members[lane])[k];
      (kInward ? registers[lane] : own) = kInward ? own : registers[lane];
    }
  }
}

// Moves one array of the group that begins with the member `first`.
template <int kLanes, bool kInward, typename Item>
JAXQP_INLINE void MoveArray(const Transfer& transfer, const Buffer& buffer, const Batch& batch,
                            Index first, char* place) {
  const Index length = transfer.length;
  const bool regular = first + kLanes <= batch.size && !buffer.leading;
  const bool copied = !kInward || transfer.kind == Transfer::kCopyIn;
  if (copied && regular && buffer.stride == sizeof(Item)) {  // One number for each member.
    char* own = buffer.data + first * sizeof(Item);
    std::memcpy(kInward ? place : own, kInward ? own : place, kLanes * sizeof(Item));
    return;
  }
  char* members[kLanes];
  if (regular) {
    for (int lane = 0; lane < kLanes; ++lane)
      members[lane] = buffer.data + (first + lane) * buffer.stride;
  } else {  // Lanes past the end repeat the last member.
    for (int lane = 0; lane < kLanes; ++lane)
      members[lane] = buffer.Member(std::min(first + lane, batch.size - 1), batch);
  }
  if (!copied) {
    for (int lane = 0; lane < kLanes; ++lane) ((char**)place)[lane] = members[lane];
  } else if (kLanes == 1) {
    std::memcpy(kInward ? place : *members, kInward ? *members : place, length * sizeof(Item));
  } else {
    Transpose<kLanes, kInward>(members, length, (Item*)place);
  }
}

template <int kLanes, bool kInward>
JAXQP_INLINE void MoveArrays(const Transfer* transfers, const Buffer* buffers, Index count,
                             Batch batch, Index first, char* arena) {
  for (Index k = 0; k < count; ++k) {
    char* place = arena + transfers[k].offset;
    if (transfers[k].itemsize == 8)
      MoveArray<kLanes, kInward, std::uint64_t>(transfers[k], buffers[k], batch, first, place);
    else if (transfers[k].itemsize == 4)
      MoveArray<kLanes, kInward, std::uint32_t>(transfers[k], buffers[k], batch, first, place);
    else
      MoveArray<kLanes, kInward, std::uint8_t>(transfers[k], buffers[k], batch, first, place);
  }
}

// Makes `count` transfers, which all go the same way, for the group that begins with `first`.
using Move = void (*)(const Transfer* transfers, const Buffer* buffers, Index count,
                      const Batch& batch, Index first, char* arena);

template <int kLanes, bool kInward>
void MoveAnywhere(const Transfer* transfers, const Buffer* buffers, Index count, const Batch& batch,
                  Index first, char* arena) {
  MoveArrays<kLanes, kInward>(transfers, buffers, count, batch, first, arena);
}

#ifdef JAXQP_X86
template <int kLanes, bool kInward>
__attribute__((target("avx2"))) void MoveWithAvx2(const Transfer* transfers, const Buffer* buffers,
                                                  Index count, const Batch& batch, Index first,
                                                  char* arena) {
  MoveArrays<kLanes, kInward>(transfers, buffers, count, batch, first, arena);
}
#endif

// Null unless `lanes` is a power of two that is at most kMost.
template <bool kInward, int kMost = 16>
Move ChooseMove(Index lanes) {
  if constexpr (kMost > 1) {
    if (lanes < kMost) return ChooseMove<kInward, kMost / 2>(lanes);
  }
  if (lanes != kMost) return nullptr;
#ifdef JAXQP_X86
  if constexpr (kMost >= 4) {
    if (jaxqp_register_bytes() >= 32) return MoveWithAvx2<kMost, kInward>;
  }
#endif
  return MoveAnywhere<kMost, kInward>;
}

}  // namespace
}  // namespace jaxqp
