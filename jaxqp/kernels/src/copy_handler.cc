// Copies any number of arrays in one task. batching/fusion.py says why.
#include <cstring>

#include "buffers.h"

namespace jaxqp {
namespace {

ffi::Error CopyAll(ffi::RemainingArgs operands, ffi::RemainingRets results) {
  for (std::size_t k = 0; k < results.size(); ++k) {
    const In from = *operands.get<In>(k);
    std::memcpy((*results.get<In>(k))->untyped_data(), from.untyped_data(), from.size_bytes());
  }
  return ffi::Error::Success();
}

JAXQP_HANDLER(copy, CopyAll, ffi::Ffi::Bind().RemainingArgs().RemainingRets());

}  // namespace
}  // namespace jaxqp
