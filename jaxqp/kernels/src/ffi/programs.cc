// Runs generated code over a batch. Each thread takes groups from a counter, and solves each one
// from start to end in its own arena.
#include <atomic>
#include <vector>

#include "ffi/arena.h"
#include "ffi/handler.h"
#include "ffi/transfers.h"

namespace jaxqp {
namespace {

// A thread takes a run of neighbouring groups at once, so that it seldom touches the counter or a
// cache line of another thread's. A run is at most this long, and at most this fraction of the
// thread's share of what is left, so that all threads end together.
constexpr Index kLongestRun = 64, kRunsInShare = 8;

// A call with no more transfers than this allocates no memory.
constexpr std::size_t kUsualTransfers = 64;

struct Program {
  std::string name;
  void (*solve)(char* arena, Threads* threads);
  Index lanes, arena_bytes;
  Move move_in, move_out;
  // First come the inputs that a thread needs only once, then the other inputs, then the results.
  std::vector<Transfer> transfers;
  Index once, inputs;
  const Program* next = nullptr;  // In the registry.
};

// Programs are named by a hash of their code, and stay for the life of the process. As lists only
// grow at their heads, they are read without a lock.
class Registry {
 public:
  static void Add(Program* program) {
    std::atomic<const Program*>& list = ListOf(program->name);
    while (!list.compare_exchange_weak(program->next, program)) continue;
  }
  static const Program* Find(std::string_view name) {
    const Program* program = ListOf(name).load(std::memory_order_acquire);
    while (program && program->name != name) program = program->next;
    return program;
  }

 private:
  static std::atomic<const Program*>& ListOf(std::string_view name) {
    static std::atomic<const Program*> lists[1024];
    return lists[std::hash<std::string_view>()(name) % std::size(lists)];
  }
};

// False if the array is not of the size that the code was generated for.
bool Bind(const Transfer& transfer, const ffi::AnyBuffer& array, const Batch& batch, Buffer& buffer) {
  const auto shape = array.dimensions();
  if (Index(shape.size()) < batch.depth) return false;
  Index members = 1;
  for (Index axis = 0; axis < batch.depth; ++axis) members *= shape[axis];
  const Index bytes = transfer.length * transfer.itemsize;
  buffer = {static_cast<char*>(array.untyped_data()), members == 1 ? 0 : bytes,
            members == 1 || members == batch.size ? nullptr : shape.begin()};
  return Index(array.size_bytes()) == members * bytes && (members == 1 || !transfer.once);
}

// The groups of one call, which any number of threads work through together.
class Groups {
 public:
  Groups(const Program& program, const Buffer* buffers, Batch batch)
      : program_(program), buffers_(buffers), batch_(batch) {}

  Index count() const { return (batch_.size + program_.lanes - 1) / program_.lanes; }
  bool all_taken() const { return next_.load(std::memory_order_relaxed) >= count(); }

  // Solves groups until none is left. It takes none if there is no memory for an arena.
  void Work(Index workers, Threads* for_kernels) {
    if (all_taken()) return;
    const Arena arena(program_.arena_bytes);
    if (!arena.data()) return;
    Transfers(program_.move_in, 0, program_.once, 0, arena.data());
    for (Index group = 0, groups = count(); group < groups;) {
      const Index share = (groups - group) / (workers * kRunsInShare);
      const Index run = workers == 1 ? groups : std::clamp<Index>(share, 1, kLongestRun);
      group = next_.fetch_add(run, std::memory_order_relaxed);
      for (const Index end = std::min(group + run, groups); group < end; ++group)
        if (!Solve(group * program_.lanes, arena.data(), for_kernels)) return;
    }
  }

 private:
  // False if this call has been interrupted. Generated code returns early whenever an interrupt
  // takes effect. If that one came before this call began, the group is solved again.
  bool Solve(Index first, char* arena, Threads* for_kernels) const {
    Index interrupts;
    do {
      interrupts = InterruptsSoFar();
      if (Interrupted(for_kernels)) return false;
      Transfers(program_.move_in, program_.once, program_.inputs, first, arena);
      program_.solve(arena, for_kernels);
    } while (interrupts != InterruptsSoFar());
    Transfers(program_.move_out, program_.inputs, program_.transfers.size(), first, arena);
    return true;
  }

  void Transfers(Move move, Index begin, Index end, Index first, char* arena) const {
    move(program_.transfers.data() + begin, buffers_ + begin, end - begin, batch_, first, arena);
  }

  const Program& program_;
  const Buffer* const buffers_;
  const Batch batch_;
  alignas(64) std::atomic<Index> next_{0};  // Apart from what the threads only read.
};

ffi::Error RunProgram(ffi::ThreadPool pool, ffi::RunId run, ffi::RemainingArgs operands,
                      ffi::RemainingRets results, std::string_view name,
                      ffi::Span<const Index> shape, Index most_threads, Index arena_bytes) {
  const Program* program = Registry::Find(name);
  if (!program || program->arena_bytes != arena_bytes) {
    return ffi::Error(ffi::ErrorCode::kNotFound,
                      "jaxqp: the machine code of this solve is not in this process, as happens "
                      "with an executable that was compiled in another. Lower the same function "
                      "here first, or use jax.export, which needs no such code.");
  }
  Batch batch{shape.begin(), Index(shape.size()), 1};
  for (Index length : shape) batch.size *= length;
  const std::size_t count = program->transfers.size();
  Buffer usual[kUsualTransfers];
  std::vector<Buffer> many(count > kUsualTransfers ? count : 0);
  Buffer* const buffers = many.empty() ? usual : many.data();
  for (std::size_t k = 0; k < count; ++k) {
    const Transfer& transfer = program->transfers[k];
    const ffi::AnyBuffer array = transfer.kind == Transfer::kCopyOut
                                     ? *results.get<ffi::AnyBuffer>(transfer.buffer).value()
                                     : operands.get<ffi::AnyBuffer>(transfer.buffer).value();
    if (!Bind(transfer, array, batch, buffers[k]))
      return ffi::Error::InvalidArgument("jaxqp: an array does not fit the code of this solve");
  }

  Groups groups(*program, buffers, batch);
  Threads threads = ThreadsOf(pool, most_threads, run);
  const Index workers = std::min(threads.count, groups.count());
  // With too few groups for the threads, the kernels of one group share them instead.
  if (workers > 1 && (program->lanes > 1 || workers * workers >= threads.count)) {
    Threads alone = threads;
    alone.count = 1;
    InParallel(&threads, workers, [&](Index) { groups.Work(workers, &alone); });
  } else {
    groups.Work(1, &threads);
  }
  if (Interrupted(&threads)) return InterruptError();
  if (groups.all_taken()) return ffi::Error::Success();
  return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                    "jaxqp: out of memory for the " + std::to_string(program->arena_bytes) +
                        " bytes that each thread of this solve works in");
}

}  // namespace

JAXQP_EXPORT bool jaxqp_add_program(const char* name, void (*solve)(char*, Threads*), Index lanes,
                                    Index arena_bytes, const void* table, Index count) try {
  const Move move_in = ChooseMove<true>(lanes), move_out = ChooseMove<false>(lanes);
  if (!move_in) return false;
  const Transfer* first = static_cast<const Transfer*>(table);
  std::vector<Transfer> transfers(first, first + count);
  const auto results = std::stable_partition(transfers.begin(), transfers.end(), [](auto& each) {
    return each.kind != Transfer::kCopyOut;
  });
  const auto repeated =
      std::stable_partition(transfers.begin(), results, [](auto& each) { return each.once; });
  Registry::Add(new Program{name, solve, lanes, arena_bytes, move_in, move_out, transfers,
                            repeated - transfers.begin(), results - transfers.begin()});
  return true;
} catch (const std::exception&) {
  return false;
}

JAXQP_HANDLER(jaxqp_program, RunProgram,
              ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Ctx<ffi::RunId>().RemainingArgs().RemainingRets()
                  .Attr<std::string_view>("name").Attr<ffi::Span<const Index>>("batch")
                  .Attr<Index>("threads").Attr<Index>("arena_bytes"))

}  // namespace jaxqp
