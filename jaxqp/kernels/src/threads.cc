#include "threads.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <thread>

namespace jaxqp {

Index jaxqp_interrupted = 0;

namespace {

// Waking a thread takes about this long, so the caller does not go to sleep for less.
constexpr std::chrono::microseconds kWakingTime{100};

// A helper may start after the caller has returned, so they share ownership of this. It then finds
// no piece left, and never touches `body`.
class Job {
 public:
  Job(const Threads& threads, Index count, void (*piece)(const void*, Index), const void* body)
      : threads_(threads), count_(count), piece_(piece), body_(body) {}

  void Work() {
    Index done = 0;
    for (Index k; (k = next_.fetch_add(1, std::memory_order_relaxed)) < count_; ++done) {
      piece_(body_, k);
      // A piece that has been taken is always done, as a later one may be waiting for it.
      if (Interrupted(&threads_)) done += std::max<Index>(count_ - next_.exchange(count_), 0);
    }
    if (done > 0 && finished_.fetch_add(done) + done == count_) {
      const std::lock_guard<std::mutex> lock(mutex_);
      all_finished_.notify_one();
    }
  }

  void Wait() {
    const auto over = [this] { return finished_.load() == count_; };
    const auto deadline = std::chrono::steady_clock::now() + kWakingTime;
    while (!over() && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
    if (over()) return;
    std::unique_lock<std::mutex> lock(mutex_);
    all_finished_.wait(lock, over);
  }

 private:
  const Threads threads_;
  const Index count_;
  void (*const piece_)(const void*, Index);
  const void* const body_;
  std::atomic<Index> next_{0}, finished_{0};
  std::mutex mutex_;
  std::condition_variable all_finished_;
};

void Help(void* share) {
  const std::unique_ptr<std::shared_ptr<Job>> job(static_cast<std::shared_ptr<Job>*>(share));
  (*job)->Work();
}

}  // namespace

void RunPieces(Threads* threads, Index count, void (*piece)(const void*, Index),
               const void* body) noexcept {
  if (Interrupted(threads)) return;
  std::shared_ptr<Job> job;
  try {
    const Index helpers = threads ? std::min(threads->count, count) - 1 : 0;
    if (helpers > 0) job = std::make_shared<Job>(*threads, count, piece, body);
    for (Index k = 0; k < helpers; ++k) {
      auto share = std::make_unique<std::shared_ptr<Job>>(job);
      threads->schedule(threads->pool, Help, share.get());
      share.release();
    }
  } catch (...) {
    // Without memory for more helpers, those who are at work do all the pieces.
  }
  if (job) {
    job->Work();
    job->Wait();
  } else {
    for (Index k = 0; k < count && !Interrupted(threads); ++k) piece(body, k);
  }
}

}  // namespace jaxqp
