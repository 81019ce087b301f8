// What the two FFI handlers share.
#pragma once

#include <algorithm>
#include <exception>
#include <string>

#include "ffi/interrupts.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace jaxqp {

namespace ffi = xla::ffi;

inline Threads ThreadsOf(ffi::ThreadPool& pool, Index most, ffi::RunId run) {
  auto schedule = [](void* pool, void (*task)(void*), void* data) {
    static_cast<ffi::ThreadPool*>(pool)->Schedule([=] { task(data); });
  };
  // XLA counts no threads if it has no pool, or fails to look at it.
  const Index count = most > 1 ? std::clamp<Index>(pool.num_threads(), 1, most) : 1;
  return {count, &pool, schedule, FirstInterrupt(run.run_id)};
}

inline ffi::Error InterruptError() {
  return ffi::Error(ffi::ErrorCode::kCancelled,
                    "jaxqp: the solve was interrupted, so it has no results");
}

// Runs a handler. No exception gets past this.
//
// XLA refuses a handler that claims a newer version of its interface than its own, or one that it
// has dropped. The oldest supported jaxlib has all that we use, so the handler claims the version
// of the headers that it was built with, or that of the running XLA if that is older.
template <typename Handler>
XLA_FFI_Error* Enter(Handler handler, XLA_FFI_CallFrame* frame) noexcept {
  try {
    XLA_FFI_Error* error = handler(frame);
    if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
      auto& version = ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata->api_version;
      const XLA_FFI_Api_Version& running = frame->api->api_version;
      if (version.major_version == running.major_version)
        version.minor_version = std::min(version.minor_version, running.minor_version);
    }
    return error;
  } catch (const std::exception& exception) {
    XLA_FFI_Error_Create_Args arguments{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr,
                                        exception.what(), XLA_FFI_Error_Code_INTERNAL};
    return frame->api->XLA_FFI_Error_Create(&arguments);
  }
}

}  // namespace jaxqp

// Exports the handler `name`; the last argument is its ffi::Ffi::Bind().
#define JAXQP_HANDLER(name, function, ...)                             \
  XLA_FFI_DEFINE_HANDLER(name##_handler, function, (__VA_ARGS__));     \
  JAXQP_EXPORT XLA_FFI_Error* name(XLA_FFI_CallFrame* frame) noexcept { \
    return ::jaxqp::Enter(name##_handler, frame);                      \
  }
