#include "ffi/interrupts.h"

#include <dlfcn.h>
#include <signal.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>

namespace jaxqp {
namespace {

using Handler = void (*)(int);

std::atomic<Index> received{0};
std::atomic<int> watcher{-1};  // The pipe that wakes the watching thread.
std::atomic<bool> counting{false};
std::atomic<Handler> pythons_handler{nullptr}, last_seen{nullptr};

void WakeWatcher() {
  const int error = errno;
  // If the pipe is full, the watcher has been woken already.
  [[maybe_unused]] const auto written = write(watcher, "", 1);
  errno = error;
}

void OnInterrupt(int signal) {
  if (counting) ++received, WakeWatcher();
  pythons_handler.load()(signal);
}

struct sigaction CurrentAction() {
  struct sigaction action = {};
  sigaction(SIGINT, nullptr, &action);
  return action;
}

bool InSameLibrary(const void* one, const void* other) {
  Dl_info first, second;
  return dladdr(one, &first) && dladdr(other, &second) && first.dli_fbase == second.dli_fbase;
}

}  // namespace

Index FirstInterrupt(Index run) {
  thread_local struct {
    Index run, interrupt;
  } last = {};
  if (last.interrupt == 0 || last.run != run) {
    last = {run, received + 1};
    if (watcher >= 0 && CurrentAction().sa_handler != last_seen) WakeWatcher();
  }
  return last.interrupt;
}

// Puts our handler in front of Python's, which is known by lying in the same library as
// `in_python`. Any other is left alone: it may itself call ours, which would never end.
JAXQP_EXPORT void jaxqp_watch_interrupts(int pipe, bool count, const void* in_python) {
  watcher = pipe, counting = count;
  struct sigaction action = CurrentAction();
  const Handler found = action.sa_handler;
  if (!(action.sa_flags & SA_SIGINFO) && InSameLibrary((const void*)found, in_python)) {
    pythons_handler = found, action.sa_handler = OnInterrupt;
    struct sigaction replaced = {};
    sigaction(SIGINT, &action, &replaced);
    if (replaced.sa_handler != found) sigaction(SIGINT, &replaced, nullptr);  // It was just set.
  }
  last_seen = action.sa_handler;
}

JAXQP_EXPORT Index jaxqp_interrupts_received() { return received; }

}  // namespace jaxqp
