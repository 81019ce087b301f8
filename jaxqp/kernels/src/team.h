// Spreads one kernel call over the threads of XLA's pool.
//
// A call lasts microseconds, less than it takes to wake a thread. So a helper that has been woken
// lingers for the next call, and always takes the same slice, whose matrices stay in its cache.
// The caller does any slice that no helper has picked up, so it never waits for the pool: a busy
// pool costs speed but cannot deadlock.
#pragma once

#include <cstdint>

#include "registry.h"

namespace jaxqp {

using SliceFunction = void (*)(const void* context, std::int64_t begin, std::int64_t end);

void RunSlices(ffi::ThreadPool& pool, std::int64_t count, std::int64_t work_each,
               SliceFunction function, const void* context);

// Calls `body(begin, end)` on slices that cover [0, count). `work_each` is in register operations.
template <typename Body>
void InParallel(ffi::ThreadPool& pool, std::int64_t count, std::int64_t work_each, Body body) {
  auto function = [](const void* context, std::int64_t begin, std::int64_t end) {
    (*static_cast<const Body*>(context))(begin, end);
  };
  RunSlices(pool, count, work_each, function, &body);
}

}  // namespace jaxqp
