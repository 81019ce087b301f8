// The FFI entry points: they pick the float type and loop over the problems of a chunk.
//
// Vectors are (length, batch). Matrix values and factors are (batch, size), or (1, size) if shared.
#include "registry.h"
#include "sparse/numeric.h"

namespace jaxqp::sparse {
namespace {

using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;
using Integers = ffi::Buffer<ffi::S32>;

// The part of each buffer that belongs to one problem.
template <typename T>
struct Member {
  int64_t index;

  T* Row(In buffer) const {
    const auto shape = buffer.dimensions();
    return static_cast<T*>(buffer.untyped_data()) + (shape[0] == 1 ? 0 : index * shape[1]);
  }
  Strided<T> Write(Out buffer) const {
    return {static_cast<T*>(buffer->untyped_data()) + index, buffer->dimensions()[1]};
  }
  Strided<const T> Read(In buffer) const {
    return {static_cast<const T*>(buffer.untyped_data()) + index, buffer.dimensions()[1]};
  }
  Matrices<T> Unpack(Integers starts, Integers columns, In diagonal, In values) const {
    const Index n = diagonal.dimensions()[1], m = starts.element_count() - 1 - n;
    return {n, m, starts.typed_data(), columns.typed_data(), Row(diagonal), Row(values)};
  }
};

template <typename Visit>
ffi::Error ForEachMember(In vector, Visit visit) {
  const ffi::DataType type = vector.element_type();
  if (type != ffi::F32 && type != ffi::F64) {
    return ffi::Error::InvalidArgument("the sparse kernels take float32 or float64");
  }
  for (int64_t index = 0; index < vector.dimensions()[1]; ++index) {
    type == ffi::F32 ? visit(Member<float>{index}) : visit(Member<double>{index});
  }
  return ffi::Error::Success();
}

// Hands over plain pointers when the vectors are contiguous.
template <typename Kernel, typename First, typename... Rest>
void WithVectors(Kernel kernel, First first, Rest... rest) {
  first.stride == 1 ? kernel(first.data, rest.data...) : kernel(first, rest...);
}

ffi::Error MultiplyChunk(Integers starts, Integers columns, In diagonal, In values, In x, In z,
                         Out px, Out cx, Out ctz) {
  return ForEachMember(x, [&](auto b) {
    const auto matrices = b.Unpack(starts, columns, diagonal, values);
    WithVectors([&](auto... vectors) { Multiply(matrices, vectors...); }, b.Read(x), b.Read(z),
                b.Write(px), b.Write(cx), b.Write(ctz));
  });
}

ffi::Error NormsChunk(Integers starts, Integers columns, In diagonal, In values, In column_scale,
                      In row_scale, Out p_columns, Out c_columns, Out c_rows) {
  return ForEachMember(column_scale, [&](auto b) {
    const auto matrices = b.Unpack(starts, columns, diagonal, values);
    WithVectors([&](auto... vectors) { Norms(matrices, vectors...); }, b.Read(column_scale),
                b.Read(row_scale), b.Write(p_columns), b.Write(c_columns), b.Write(c_rows));
  });
}

ffi::Error ScaleChunk(Integers starts, Integers columns, In diagonal, In values, In column_scale,
                      In row_scale, In cost_scale, Out new_diagonal, Out new_values) {
  return ForEachMember(column_scale, [&](auto b) {
    Scale(b.Unpack(starts, columns, diagonal, values), b.Read(column_scale), b.Read(row_scale),
          b.Read(cost_scale)[0], b.Row(*new_diagonal), b.Row(*new_values));
  });
}

ffi::Error FactorChunk(Integers starts, Integers columns, In diagonal, In values, Integers plan,
                       In shift, In weights, Out factor, Out scratch,
                       ffi::ResultBuffer<ffi::PRED> ok) {
  return ForEachMember(shift, [&](auto b) {
    ok->typed_data()[b.index] =
        Factor(Plan(plan.typed_data()), b.Unpack(starts, columns, diagonal, values), b.Read(shift),
               b.Read(weights), b.Row(*factor), b.Row(*scratch));
  });
}

ffi::Error SolveChunk(Integers plan, In factor, In rx, In rz, Out dx, Out dz, Out scratch) {
  return ForEachMember(rx, [&](auto b) {
    Solve(Plan(plan.typed_data()), b.Row(factor), rx.dimensions()[0], b.Read(rx), b.Read(rz),
          b.Write(dx), b.Write(dz), b.Row(*scratch));
  });
}

auto BindMatrices() { return ffi::Ffi::Bind().Arg<Integers>().Arg<Integers>().Arg<In>().Arg<In>(); }
auto BindSweep() { return BindMatrices().Arg<In>().Arg<In>().Ret<In>().Ret<In>().Ret<In>(); }

}  // namespace

JAXQP_HANDLER(sparse_multiply, MultiplyChunk, BindSweep());
JAXQP_HANDLER(sparse_norms, NormsChunk, BindSweep());
JAXQP_HANDLER(sparse_scale, ScaleChunk,
              BindMatrices().Arg<In>().Arg<In>().Arg<In>().Ret<In>().Ret<In>());
JAXQP_HANDLER(sparse_factor, FactorChunk,
              BindMatrices().Arg<Integers>().Arg<In>().Arg<In>().Ret<In>().Ret<In>()
                  .Ret<ffi::Buffer<ffi::PRED>>());
JAXQP_HANDLER(sparse_solve, SolveChunk,
              ffi::Ffi::Bind().Arg<Integers>().Arg<In>().Arg<In>().Arg<In>()
                  .Ret<In>().Ret<In>().Ret<In>());

}  // namespace jaxqp::sparse
