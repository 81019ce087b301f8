// Small helpers for handlers that take untyped buffers of either precision.
#pragma once

#include <cstdint>
#include <vector>

#include "registry.h"

namespace jaxqp {

using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;

template <typename T>
T* Data(const In& buffer) {
  return static_cast<T*>(buffer.untyped_data());
}

template <typename T>
T* Data(Out& buffer) {
  return Data<T>(*buffer);
}

// Calls `body` with a zero of the buffer's floating-point type.
template <typename Body>
ffi::Error ByPrecision(const In& buffer, Body body) {
  if (buffer.element_type() == ffi::F32) return body(0.0f);
  if (buffer.element_type() == ffi::F64) return body(0.0);
  return ffi::Error::InvalidArgument("the jaxqp kernels take float32 or float64");
}

// This thread's working memory, aligned to a cache line. Nothing in it outlives a call.
inline void* ThreadScratch(std::size_t bytes) {
  struct alignas(64) Line {
    char bytes[64];
  };
  thread_local std::vector<Line> lines;
  if (lines.size() * sizeof(Line) < bytes) lines.resize(bytes / sizeof(Line) + 1);
  return lines.data();
}

// The binding for `kInputs` buffers in and `kOutputs` out, after the thread pool if asked for.
template <int kInputs, int kOutputs, bool kPool = false>
auto Buffers() {
  if constexpr (kOutputs > 0)
    return Buffers<kInputs, kOutputs - 1, kPool>().template Ret<In>();
  else if constexpr (kInputs > 0)
    return Buffers<kInputs - 1, 0, kPool>().template Arg<In>();
  else if constexpr (kPool)
    return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>();
  else
    return ffi::Ffi::Bind();
}

}  // namespace jaxqp
