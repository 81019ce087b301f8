#include "team.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <thread>

#ifdef __SSE__
#include <xmmintrin.h>
#endif

namespace jaxqp {
namespace {

using Clock = std::chrono::steady_clock;

constexpr int kMostThreads = 64;
constexpr std::int64_t kLeastWork = 1500;  // per slice; less is quicker done than handed over
constexpr std::chrono::microseconds kLinger{300};

enum Phase : int { kIdle, kPosted, kTaken };

struct alignas(128) Mailbox {
  std::atomic<int> phase{kIdle};
  std::atomic<bool> staffed{false};
  SliceFunction function;
  const void* context;
  std::int64_t begin, end;

  bool TryToRun() {
    int posted = kPosted;
    if (phase.load(std::memory_order_relaxed) != kPosted) return false;
    if (!phase.compare_exchange_strong(posted, kTaken, std::memory_order_acquire)) return false;
    function(context, begin, end);
    phase.store(kIdle, std::memory_order_release);
    return true;
  }
};

Mailbox mailboxes[kMostThreads];
std::atomic<bool> in_use{false};

// Spins briefly, then lets another thread have the core.
void Pause(int& spins) {
  if (++spins % 512 == 0) std::this_thread::yield();
#ifdef __SSE__
  _mm_pause();
#endif
}

void Serve(Mailbox& mailbox) {
  int spins = 0;
  for (auto deadline = Clock::now() + kLinger; spins % 16 || Clock::now() < deadline; Pause(spins))
    if (mailbox.TryToRun()) deadline = Clock::now() + kLinger, spins = 0;
  mailbox.staffed.store(false);
}

}  // namespace

void RunSlices(ffi::ThreadPool& pool, std::int64_t count, std::int64_t work_each,
               SliceFunction function, const void* context) {
  std::int64_t slices = std::min<std::int64_t>(count, count * work_each / kLeastWork);
  if (slices > 1) slices = std::min<std::int64_t>({slices, pool.num_threads(), kMostThreads});
  if (slices <= 1 || in_use.exchange(true, std::memory_order_acquire))
    return function(context, 0, count);

  for (std::int64_t k = 1; k < slices; ++k) {
    Mailbox& mailbox = mailboxes[k];
    mailbox.function = function, mailbox.context = context;
    mailbox.begin = count * k / slices, mailbox.end = count * (k + 1) / slices;
    mailbox.phase.store(kPosted, std::memory_order_release);
    if (!mailbox.staffed.load() && !mailbox.staffed.exchange(true))
      pool.Schedule([&mailbox] { Serve(mailbox); });
  }
  function(context, 0, count / slices);
  for (std::int64_t k = 1; k < slices; ++k) mailboxes[k].TryToRun();
  int spins = 0;
  for (std::int64_t k = 1; k < slices; ++k)
    while (mailboxes[k].phase.load(std::memory_order_acquire) != kIdle) Pause(spins);
  in_use.store(false, std::memory_order_release);
}

}  // namespace jaxqp
