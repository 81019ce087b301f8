// The FFI face of the lane kernels: picks the table for the register width and walks the groups.
#include <algorithm>

#include "buffers.h"
#include "lanes/table.h"
#include "team.h"

namespace jaxqp {

// The widest registers that this processor has and that the kernels were compiled for.
JAXQP_EXPORT int jaxqp_register_bytes() {
#ifdef JAXQP_X86
  static const int bytes = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 64
                           : __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")     ? 32
                                                                                                 : 16;
  return bytes;
#else
  return 16;
#endif
}

namespace {

using namespace lanes;
using Pool = ffi::ThreadPool;

template <typename T>
const Table<T>* Find(Index lanes) {
  const Index bytes = lanes * sizeof(T);
  if (lanes == 1) return &TableFor<T, 0>();
  if (bytes > jaxqp_register_bytes()) return nullptr;
#ifdef JAXQP_X86
  if (bytes == 64) return &TableFor<T, 64>();
  if (bytes == 32) return &TableFor<T, 32>();
#endif
  return bytes == 16 ? &TableFor<T, 16>() : nullptr;
}

// One group's view of the buffers of a call.
template <typename Scalar>
struct Cursor {
  using T = Scalar;
  const Table<T>& table;
  Sizes size;
  Group<T> group;
  Index index, lanes;

  template <typename U = T, typename Buffer>
  U* Vector(Buffer& buffer) const {
    return Data<U>(buffer) + index * lanes;
  }
  template <typename U = T>
  U* Block(const In& buffer) const {
    const auto shape = buffer.dimensions();
    return Data<U>(buffer) + index * shape[1] * shape[2];
  }
};

// `values` is (groups, registers, lanes) and `extents` is (groups, strips, 2).
template <typename Body>
ffi::Error ForEachGroup(Pool pool, const In& values, const In& extents, Index n, Index m, Body body) {
  return ByPrecision(values, [&](auto zero) {
    using T = decltype(zero);
    const Index groups = values.dimensions()[0], lanes = values.dimensions()[2];
    const Table<T>* table = Find<T>(lanes);
    if (!table) return ffi::Error::Internal("this program was compiled for wider SIMD registers");
    // Every kernel is split alike, so that a group's matrices stay with one core.
    InParallel(pool, groups, values.dimensions()[1], [&](Index begin, Index end) {
      void* scratch = ThreadScratch((3 * n + 4 * kPanel) * lanes * sizeof(T));
      for (Index index = begin; index < end; ++index) {
        Cursor<T> at{*table, {n, m, groups * lanes}, {}, index, lanes};
        at.group = {at.Block(values), (Extent*)at.template Block<std::int32_t>(extents), scratch};
        body(at);
      }
    });
    return ffi::Error::Success();
  });
}

Index Length(const In& vector) { return vector.dimensions()[0]; }

// P, A and G are (problems, rows, n); `members` is (3, batch): which problem of each a lane takes.
ffi::Error Pack(Pool pool, In P, In A, In G, In members, Out values, Out extents) {
  const Index n = G.dimensions()[2], p = A.dimensions()[1], m = p + G.dimensions()[1];
  return ForEachGroup(pool, *values, *extents, n, m, [&](auto at) {
    using T = typename decltype(at)::T;
    auto matrix = [&](const In& stack, int which, int lane) -> const T* {
      if (stack.element_count() == 0) return nullptr;
      const Index member = at.template Vector<std::int32_t>(members)[which * at.size.batch + lane];
      return Data<T>(stack) + std::clamp<Index>(member, 0, Length(stack) - 1) * stack.dimensions()[1] * n;
    };
    Sources<T> from;
    from.p = p;
    for (int lane = 0; lane < at.lanes; ++lane)
      from.P[lane] = matrix(P, 0, lane), from.A[lane] = matrix(A, 1, lane), from.G[lane] = matrix(G, 2, lane);
    at.table.pack(at.size, from, at.Block(*values), const_cast<Extent*>(at.group.extents));
  });
}

ffi::Error Norms(Pool pool, In values, In extents, In columns, In rows, Out P_columns, Out C_columns, Out C_rows) {
  return ForEachGroup(pool, values, extents, Length(columns), Length(rows), [&](auto at) {
    at.table.norms(at.size, at.group, at.Vector(columns), at.Vector(rows), at.Vector(P_columns),
                   at.Vector(C_columns), at.Vector(C_rows));
  });
}

// `scaled` is aliased to the values.
ffi::Error Scale(Pool pool, In, In extents, In columns, In rows, In cost, Out scaled) {
  return ForEachGroup(pool, *scaled, extents, Length(columns), Length(rows), [&](auto at) {
    at.table.scale(at.size, at.group, at.Vector(columns), at.Vector(rows), at.Vector(cost),
                   at.Block(*scaled));
  });
}

ffi::Error Multiply(Pool pool, In values, In extents, In x, In z, Out Px, Out Cx, Out Ctz) {
  return ForEachGroup(pool, values, extents, Length(x), Length(z), [&](auto at) {
    at.table.multiply(at.size, at.group, at.Vector(x), at.Vector(z), at.Vector(Px), at.Vector(Cx),
                      at.Vector(Ctz));
  });
}

ffi::Error Factor(Pool pool, In values, In extents, In diagonal, In weights, Out factor, Out ok, double boost) {
  return ForEachGroup(pool, values, extents, Length(diagonal), Length(weights), [&](auto at) {
    at.table.factor(at.size, at.group, at.Vector(diagonal), at.Vector(weights), boost,
                    at.Block(*factor), at.template Vector<bool>(ok));
  });
}

ffi::Error Solve(Pool pool, In values, In extents, In factor, In weights, In rx, In rz, Out dx, Out dz) {
  return ForEachGroup(pool, values, extents, Length(rx), Length(rz), [&](auto at) {
    at.table.solve(at.size, at.group, at.Block(factor), at.Vector(weights), at.Vector(rx),
                   at.Vector(rz), at.Vector(dx), at.Vector(dz));
  });
}

// Result k reduces operands 2k and 2k + 1 in the way that the kth base-4 digit of `kinds` names.
ffi::Error ReduceAll(ffi::RemainingArgs operands, ffi::RemainingRets results, std::int64_t kinds) {
  for (std::size_t k = 0; k < results.size(); ++k, kinds /= 4) {
    const In a = *operands.get<In>(2 * k), b = *operands.get<In>(2 * k + 1);
    Out result = *results.get<In>(k);
    ffi::Error error = ByPrecision(a, [&](auto zero) {
      using T = decltype(zero);
      const Index batch = a.dimensions()[1];
      Index bytes = jaxqp_register_bytes();
      while (bytes >= 16 && batch * sizeof(T) % bytes) bytes /= 2;
      Find<T>(bytes >= 16 ? bytes / sizeof(T) : 1)
          ->reduce(Reduction(kinds % 4), Length(a), batch, Data<T>(a), Data<T>(b), Data<T>(result));
      return ffi::Error::Success();
    });
    if (error.failure()) return error;
  }
  return ffi::Error::Success();
}

JAXQP_HANDLER(lanes_pack, Pack, Buffers<4, 2, true>());
JAXQP_HANDLER(lanes_norms, Norms, Buffers<4, 3, true>());
JAXQP_HANDLER(lanes_scale, Scale, Buffers<5, 1, true>());
JAXQP_HANDLER(lanes_multiply, Multiply, Buffers<4, 3, true>());
JAXQP_HANDLER(lanes_factor, Factor, Buffers<4, 2, true>().Attr<double>("boost"));
JAXQP_HANDLER(lanes_solve, Solve, Buffers<6, 2, true>());
JAXQP_HANDLER(reduce, ReduceAll,
              ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<std::int64_t>("kinds"));

}  // namespace
}  // namespace jaxqp
