"""Every use of the parts of JAX that carry no promise of stability.

Those that defining a primitive needs are imported here at once. The rest are imported when they
are first used, so a JAX that has moved one loses only the feature that needs it.
"""

import enum
import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "ShapedArray", "Tracer"]

#: What a lowering rule is given first.
Lowering = mlir.LoweringRuleContext

_LAZY = {
    "ArrayMapping": "jax.experimental.custom_partitioning",
    "SdyShardingRule": "jax.experimental.custom_partitioning",
    "custom_partitioning": "jax.experimental.custom_partitioning",
    "process_allgather": "jax.experimental.multihost_utils",
    "GSPMDSharding": "jax.extend.sharding",
    "OpSharding": "jaxlib.xla_client",
}


class Target(enum.Enum):
    """Where a lowered program will run. Only this process has our kernels and generated code."""

    THIS_CPU = enum.auto()
    EXPORTED_CPU = enum.auto()
    GPU = enum.auto()
    OTHER = enum.auto()

    @property
    def is_cpu(self) -> bool:
        return self in (Target.THIS_CPU, Target.EXPORTED_CPU)


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(name)
    return getattr(importlib.import_module(_LAZY[name]), name)


def sparse_types() -> tuple[type, ...]:
    """BCOO and BCSR, if they have been imported. Otherwise no argument can be one."""
    module = sys.modules.get("jax.experimental.sparse")
    return () if module is None else (module.BCOO, module.BCSR)


def outside_transformations() -> bool:
    """Whether this thread is under no `jit`, `vmap`, `grad` or other transformation."""
    with importlib.import_module("jax.extend.core").take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


def register_cpu_handler(name: str, capsule: object) -> None:
    """As `jax.ffi.register_ffi_target`, but at once, even if the CPU back end has not started."""
    xla = importlib.import_module("jaxlib.xla_client")._xla
    xla.register_custom_call_target(name, capsule, "cpu", api_version=1)


def evaluate(jaxpr: Jaxpr, constants: Sequence[object], *arguments: object) -> list[jax.Array]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arguments)


def define_primitive(
    name: str,
    types: Callable[..., Sequence[ShapedArray]],
    lower: Callable[..., Any],
    add_axis: Callable[..., object] | None = None,
    differentiate: Callable[..., object] | None = None,
    calls_python: bool = False,
) -> Primitive:
    """A primitive with several results.

    Args:
        types: Gives the types of the results from those of the operands.
        lower: `lower(target, context, *values, **parameters)` gives the lowering.
        add_axis, differentiate: The rules for `vmap` and `jvp`.
        calls_python: Whether the lowering holds a callback, and so cannot be reused.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(types)

    @functools.lru_cache(maxsize=256)
    def jitted(**parameters: object) -> Callable[..., list[jax.Array]]:
        return jax.jit(functools.partial(primitive.bind, **parameters))

    @primitive.def_impl
    def run_eagerly(*operands: jax.Array, **parameters: object) -> list[jax.Array]:
        with jax.disable_jit(False):
            return jitted(**parameters)(*operands)

    def lower_for_cpu(context: Lowering, *values: object, **parameters: object) -> Any:
        exported = context.module_context.lowering_parameters.for_export
        target = Target.EXPORTED_CPU if exported else Target.THIS_CPU
        return lower(target, context, *values, **parameters)

    register = functools.partial(mlir.register_lowering, primitive, cacheable=not calls_python)
    register(lower_for_cpu, platform="cpu")
    register(functools.partial(lower, Target.GPU), platform="gpu")
    register(functools.partial(lower, Target.OTHER))
    if add_axis is not None:
        batching.primitive_batchers[primitive] = add_axis
    if differentiate is not None:
        ad.primitive_jvps[primitive] = differentiate
    return primitive


def lower_function(function: Callable[..., object], context: Lowering, *values: object) -> object:
    """The lowering of a JAX function with several results."""
    return mlir.lower_fun(function)(context, *values)


def lower_callback(function: Callable[..., object], context: Any, *values: Any) -> object:
    """As `jax.pure_callback`, but every device of a sharded program makes the call."""
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, function, None, values, *types, has_side_effect=False, returns_token=False
    )[0]


def with_wide_dimensions(context: Lowering) -> Lowering:
    """The context with its symbolic dimensions as int64, which they are when x64 is on."""
    ir = importlib.import_module("jax.extend.mlir.ir")
    stablehlo = importlib.import_module("jax.extend.mlir.dialects.stablehlo")
    wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    return context.replace(
        dim_var_values=[stablehlo.convert(wide, value) for value in context.dim_var_values]
    )


def is_zero(tangent: jax.Array | ad.Zero) -> bool:
    return isinstance(tangent, ad.Zero) or tangent.dtype == jax.dtypes.float0


def zero_tangent(value: jax.Array) -> ad.Zero:
    return ad.Zero(jax.typeof(value).to_tangent_aval())
