#include "registry.h"

#include <utility>
#include <vector>

namespace jaxqp {
namespace {

auto& Handlers() {
  static std::vector<std::pair<const char*, XLA_FFI_Handler*>> handlers;
  return handlers;
}

}  // namespace

bool Register(const char* name, XLA_FFI_Handler* handler) {
  Handlers().emplace_back(name, handler);
  return true;
}

JAXQP_EXPORT int jaxqp_handler_count() { return static_cast<int>(Handlers().size()); }
JAXQP_EXPORT const char* jaxqp_handler_name(int index) { return Handlers()[index].first; }
JAXQP_EXPORT XLA_FFI_Handler* jaxqp_handler(int index) { return Handlers()[index].second; }

}  // namespace jaxqp
