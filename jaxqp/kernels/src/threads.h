// Hands independent pieces of work to the threads of XLA's pool.
//
// The caller works too, and waits only for pieces that another thread has already begun. So a busy
// pool costs speed, but cannot deadlock.
#pragma once

#include "kernel.h"

namespace jaxqp {

struct Threads {
  Index count;  // The caller included.
  void* pool;
  void (*schedule)(void* pool, void (*task)(void*), void* data);  // It may throw.
  Index interrupt;  // The number of the first interrupt that ends this work, or 0 if none does.
};

// How many interrupts have taken effect. See kernels/interrupts.py.
extern "C" {
__attribute__((visibility("default"))) extern Index jaxqp_interrupted;
}

void RunPieces(Threads* threads, Index count, void (*piece)(const void* body, Index),
               const void* body) noexcept;

namespace {

inline Index InterruptsSoFar() { return __atomic_load_n(&jaxqp_interrupted, __ATOMIC_RELAXED); }

inline bool Interrupted(const Threads* threads) {
  return threads && threads->interrupt > 0 && InterruptsSoFar() >= threads->interrupt;
}

// Calls body(0), ..., body(count - 1), which must not throw. Pieces are begun in that order. After
// an interrupt no more are begun, and the results of the whole call are thrown away.
template <typename Body>
void InParallel(Threads* threads, Index count, const Body& body) {
  auto piece = [](const void* erased, Index k) { (*static_cast<const Body*>(erased))(k); };
  RunPieces(threads, count, piece, &body);
}

}  // namespace
}  // namespace jaxqp
