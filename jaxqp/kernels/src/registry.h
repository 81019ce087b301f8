// The table of FFI handlers that the Python loader walks.
#pragma once

#include "xla/ffi/api/ffi.h"

#define JAXQP_EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxqp {

namespace ffi = xla::ffi;

bool Register(const char* name, XLA_FFI_Handler* handler);

}  // namespace jaxqp

// Makes `function` callable from JAX as "jaxqp_<name>"; the last argument is its ffi::Ffi::Bind().
#define JAXQP_HANDLER(name, function, ...)                     \
  XLA_FFI_DEFINE_HANDLER(name##_handler, function, (__VA_ARGS__)); \
  [[maybe_unused]] static const bool name##_registered =       \
      ::jaxqp::Register("jaxqp_" #name, name##_handler)
