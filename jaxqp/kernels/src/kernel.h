// The one calling convention of all kernels. Generated code and XLA call them alike.
//
// A kernel works on one group: a lone problem, or one problem in each lane of a SIMD register. Its
// arguments are pointers, in this order:
//
// - Sources: arrays that are read where they lie. Each is a table with one address for each lane.
// - Operands, then results: runs of registers, or of plain numbers for a lone problem.
//
// Kernels allocate nothing and throw nothing. Working memory is their last result.
#pragma once

#include <cstddef>
#include <cstdint>
#include <utility>

#define JAXQP_EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxqp {

using Index = std::int64_t;

// The threads that a kernel may spread its work over; see threads.h. Null means there are none.
struct Threads;

using Kernel = void (*)(void* const* arguments, const Index* sizes, Threads* threads);

struct NamedKernel {
  const char* name;
  Kernel kernel;
};

// A kernel by its name, from those compiled for registers of kBytes, or null. Each is defined by
// one build of instances.cc.
template <int kBytes>
Kernel FindForRegisters(const char* name, int itemsize);

// The same for sparse/instances.cc, which has each kernel for a lone problem and for a group.
template <int kBytes>
Kernel FindSparse(const char* name, int itemsize, bool in_lanes);

// The same for low_rank/instances.cc, whose kernels take a lone problem.
template <int kBytes>
Kernel FindLowRank(const char* name, int itemsize);

// The widest registers that this processor has and that the kernels were compiled for.
JAXQP_EXPORT int jaxqp_register_bytes();

// The kernel for numbers of `itemsize` bytes and groups of `lanes` problems, or null.
JAXQP_EXPORT Kernel jaxqp_find_kernel(const char* name, int itemsize, int lanes);

// The lengths, in numbers for each problem, of the arrays that a back end's kernels work on.
struct Lengths {
  Index values, factor, factor_scratch, scratch;
};

namespace {

template <typename Shape, typename... Pointers, std::size_t... kPlace>
inline void Unpack(void (*function)(Shape, Pointers...), void* const* arguments, const Index* sizes,
                   Threads* threads, std::index_sequence<kPlace...>) {
  function(Shape(sizes, threads), static_cast<Pointers>(arguments[kPlace])...);
}

template <typename Shape, typename... Pointers>
constexpr auto Places(void (*)(Shape, Pointers...)) {
  return std::index_sequence_for<Pointers...>{};
}

// Makes a kernel of a function that takes typed pointers, after a record made from the sizes.
template <auto kFunction>
void AsKernel(void* const* arguments, const Index* sizes, Threads* threads) {
  Unpack(kFunction, arguments, sizes, threads, Places(kFunction));
}

template <std::size_t kCount>
Kernel Lookup(const NamedKernel (&kernels)[kCount], const char* name) {
  for (const NamedKernel& each : kernels)
    if (__builtin_strcmp(each.name, name) == 0) return each.kernel;
  return nullptr;
}

}  // namespace
}  // namespace jaxqp
