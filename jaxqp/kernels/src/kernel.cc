// Picks among the builds of the kernels by what the processor can run.
#include "kernel.h"

namespace jaxqp {
namespace {

template <int kBytes>
Kernel Find(const char* name, int itemsize, int lanes) {
  if (const Kernel dense = FindForRegisters<kBytes>(name, itemsize)) return dense;
  if (const Kernel low_rank = FindLowRank<kBytes>(name, itemsize)) return low_rank;
  return FindSparse<kBytes>(name, itemsize, lanes > 1);
}

}  // namespace

JAXQP_EXPORT int jaxqp_register_bytes() {
#ifdef JAXQP_X86
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 64;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
  return 16;
}

// The kernel as it was built for registers of `bytes`. Tests reach every build through this.
JAXQP_EXPORT Kernel jaxqp_find_build(const char* name, int itemsize, int bytes, int lanes) {
  if (bytes > jaxqp_register_bytes() || (itemsize != 4 && itemsize != 8)) return nullptr;
#ifdef JAXQP_X86
  if (bytes == 64) return Find<64>(name, itemsize, lanes);
  if (bytes == 32) return Find<32>(name, itemsize, lanes);
#endif
  return bytes == 16 ? Find<16>(name, itemsize, lanes) : nullptr;
}

JAXQP_EXPORT Kernel jaxqp_find_kernel(const char* name, int itemsize, int lanes) {
  const int bytes = lanes > 1 ? lanes * itemsize : jaxqp_register_bytes();
  return jaxqp_find_build(name, itemsize, bytes, lanes);
}

}  // namespace jaxqp
