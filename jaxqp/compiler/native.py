"""Compiles emitted functions with llvmlite, and runs them over a batch in one call.

A program calls its code by a hash of that code, never by an address, as JAX's compilation cache
and serialized executables outlive the process. Lowering a program is what loads its code.
"""

import ctypes
import functools
import hashlib
import math
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp.backends.base import Stored
from jaxqp.compiler.code import Unsupported
from jaxqp.compiler.emit import Function, emit
from jaxqp.kernels import library

Vectors = TypeVar("Vectors")
Results = TypeVar("Results")

#: Each thread must have this many bytes of arenas to go through, or waking it takes longer than
#: the work that it is given.
_LEAST_SHARE = 32 << 10

_LOCK = threading.Lock()  # LLVM's engine is for one thread at a time.
_LOADED: dict[str, Any] = {}  # Any executable may still call this code, so it is never freed.


class Engine(NamedTuple):
    """llvmlite's binding, a target machine and a linker, or why there are none."""

    llvm: Any
    machine: Any
    linker: Any
    reason: str


@functools.cache
def _start() -> Engine:
    if not library.available():
        return Engine(None, None, None, library.load().reason)
    if os.environ.get("JAXQP_COMPILE", "").lower() == "off":
        return Engine(None, None, None, "generated code is turned off by JAXQP_COMPILE=off")
    try:
        import llvmlite
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=llvm.get_host_cpu_name(),
            features=llvm.get_host_cpu_features().flatten(),
            opt=1,  # LLVM's optimizing passes double the time to compile, and gain little
            reloc="pic",
            codemodel="small",
            jit=True,
        )
        linker = llvm.create_lljit_compiler(use_jit_link=True)
    except Exception as error:  # whatever is wrong with it, XLA can run the loop
        return Engine(None, None, None, f"llvmlite is missing or failed to start: {error}")
    return Engine(llvm, machine, linker, f"llvmlite {llvmlite.__version__} generates the loop")


def engine() -> Engine:
    with _LOCK:
        return _start()


def available() -> bool:
    return engine().llvm is not None


def run(
    function: Callable[[Stored, Vectors], Results],
    lanes: int,
    itemsize: int,
    batch: tuple[int, ...],
    matrices: Stored,
    vectors: Vectors,
) -> Results:
    """As `batching.groups.map_groups`. The function is traced for a group of one.

    Raises:
        Unsupported: If there is no code for the function.
    """
    if not available():
        raise Unsupported(engine().reason)
    depth = len(batch)
    one = (
        jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape[depth:]), a.dtype), matrices),
        jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape[depth:], 1), a.dtype), vectors),
    )
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    results = jax.tree.leaves(shapes)
    members = [math.prod(a.shape[:depth]) for a in jax.tree.leaves((matrices, vectors))]
    shared = [k for k, count in enumerate(members) if count == 1 < math.prod(batch)]
    emitted = emit(closed, lanes, library.register_bytes() // itemsize, shared)
    name, _ = load(emitted)

    constants = [jnp.asarray(array)[(None,) * depth] for array in emitted.constants]
    types = [jax.ShapeDtypeStruct((*batch, *r.shape[:-1]), r.dtype) for r in results]
    work = -(-math.prod(batch) // lanes) * emitted.arena_bytes
    outputs = jax.ffi.ffi_call("jaxqp_program", types)(
        *jax.tree.leaves((matrices, vectors)),
        *constants,
        name=name,
        batch=np.array(batch, np.int64),
        threads=np.int64(max(1, work // _LEAST_SHARE)),
        arena_bytes=np.int64(emitted.arena_bytes),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def load(function: Function) -> tuple[str, int]:
    """The name and the address of the function's code, which is compiled only once."""
    content = repr((function.text, function.lanes, function.arena_bytes, function.transfers))
    name = "jaxqp_" + hashlib.sha256(content.encode()).hexdigest()[:32]
    compiler = engine()
    with _LOCK:
        if name not in _LOADED:
            linked = _compile(compiler, function, name)
            _register(function, name, linked["solve"])
            _LOADED[name] = linked
        return name, _LOADED[name]["solve"]


def _compile(compiler: Engine, function: Function, name: str) -> Any:
    llvm = compiler.llvm
    builder = llvm.JITLibraryBuilder().add_current_process().export_symbol("solve")
    for symbol, (kernel, itemsize) in function.kernels.items():
        address = library.address(kernel, itemsize, function.lanes)
        if address is None:
            raise Unsupported(f"there is no kernel {symbol}")
        builder.import_symbol(symbol, address)
    try:
        with (
            llvm.create_context() as context,
            llvm.parse_assembly(function.text, context) as module,
        ):
            module.verify()
            builder.add_object_img(compiler.machine.emit_object(module))
        return builder.link(compiler.linker, name)
    except RuntimeError as error:
        raise Unsupported(f"llvmlite failed: {error}") from error


def _register(function: Function, name: str, address: int) -> None:
    add, number, pointer = library.require().jaxqp_add_program, ctypes.c_int64, ctypes.c_void_p
    add.argtypes = ctypes.c_char_p, pointer, number, number, pointer, number
    add.restype = ctypes.c_bool
    table = np.array(function.transfers, np.int64)
    sizes = function.lanes, function.arena_bytes
    if not add(name.encode(), address, *sizes, table.ctypes.data, len(table)):
        raise MemoryError("out of memory while loading the code of a solve")
