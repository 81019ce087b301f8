// Calls one kernel on one group, for the solves whose loop XLA runs.
#include <vector>

#include "ffi/handler.h"

namespace jaxqp {
namespace {

// The first operands are sources, one for each of `strides`: the bytes from a lane to the next.
ffi::Error CallKernel(ffi::ThreadPool pool, ffi::RunId run, ffi::RemainingArgs operands,
                      ffi::RemainingRets results, std::string_view name, Index itemsize, Index lanes,
                      ffi::Span<const Index> sizes, ffi::Span<const Index> strides) {
  const Kernel kernel = jaxqp_find_kernel(std::string(name).c_str(), itemsize, lanes);
  if (!kernel) {
    return ffi::Error::Internal("jaxqp: this program needs the kernel " + std::string(name) +
                                " for SIMD registers that this processor or build does not have");
  }
  std::vector<void*> pointers(operands.size() + results.size() + strides.size() * lanes);
  void** table = pointers.data() + operands.size() + results.size();
  for (std::size_t k = 0; k < operands.size(); ++k) {
    char* data = static_cast<char*>(operands.get<ffi::AnyBuffer>(k)->untyped_data());
    pointers[k] = k < strides.size() ? static_cast<void*>(table) : data;
    if (k < strides.size())
      for (Index lane = 0; lane < lanes; ++lane) *table++ = data + lane * strides[k];
  }
  for (std::size_t k = 0; k < results.size(); ++k)
    pointers[operands.size() + k] = (*results.get<ffi::AnyBuffer>(k))->untyped_data();
  Threads threads = ThreadsOf(pool, INT64_MAX, run);
  kernel(pointers.data(), sizes.begin(), &threads);
  return Interrupted(&threads) ? InterruptError() : ffi::Error::Success();
}

}  // namespace

JAXQP_HANDLER(jaxqp_kernel, CallKernel,
              ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Ctx<ffi::RunId>().RemainingArgs().RemainingRets()
                  .Attr<std::string_view>("name").Attr<Index>("itemsize").Attr<Index>("lanes")
                  .Attr<ffi::Span<const Index>>("sizes").Attr<ffi::Span<const Index>>("strides"))

}  // namespace jaxqp
