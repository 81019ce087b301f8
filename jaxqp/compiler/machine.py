"""Compiles emitted functions with llvmlite, and links their machine code into this process.

A program calls its code by a hash of that code, never by an address, as JAX's compilation cache
and serialized executables outlive the process. Lowering a program is what loads its code.
"""

import ctypes
import functools
import hashlib
import os
import threading
from typing import Any, NamedTuple

import numpy as np

from jaxqp.compiler import disk
from jaxqp.compiler.code import Unsupported
from jaxqp.compiler.emit import INTERRUPTS, Function
from jaxqp.kernels import interrupts, library

_LOCK = threading.Lock()  # LLVM's engine is for one thread at a time.
_LOADED: dict[str, Any] = {}  # Any executable may still call this code, so it is never freed.


class Engine(NamedTuple):
    """llvmlite's binding, a target machine and a linker, or why there are none.

    Attributes:
        target: Names the compiler and the processor. Machine code is kept for that pair alone.
    """

    llvm: Any
    machine: Any
    linker: Any
    reason: str
    target: str = ""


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
        cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=cpu,
            features=features,
            opt=1,  # LLVM's optimizing passes double the time to compile, and gain little
            reloc="pic",
            codemodel="small",
            jit=True,
        )
        linker = llvm.create_lljit_compiler(use_jit_link=True)
    except Exception as error:  # whatever is wrong with it, XLA can run the loop
        return Engine(None, None, None, f"llvmlite is missing or failed to start: {error}")
    compiler = f"llvmlite {llvmlite.__version__}"
    target = f"{compiler} {llvm.llvm_version_info} {machine.triple} {cpu} {features}"
    return Engine(llvm, machine, linker, f"{compiler} generates the loop", target)


def engine() -> Engine:
    with _LOCK:
        return _start()


def available() -> bool:
    return engine().llvm is not None


def load(function: Function) -> tuple[str, int]:
    """The name and the address of the function's code, which is compiled only once."""
    content = repr((function.text, function.lanes, function.arena_bytes, function.transfers))
    name = "jaxqp_" + hashlib.sha256(content.encode()).hexdigest()[:32]
    if not find(name):
        compiler = engine()
        with _LOCK:
            if name not in _LOADED:
                compiled = _compile(compiler, function), function._replace(text="", constants=[])
                _link(compiler, name, *compiled)
                disk.write(name, compiler.target, compiled)
    return name, _LOADED[name]["solve"]


def find(name: str) -> bool:
    """Whether the code of this name is loaded, or could be from the persistent cache."""
    compiler = engine()
    with _LOCK:
        if name not in _LOADED and (compiled := disk.read(name, compiler.target)):
            _link(compiler, name, *compiled)
        return name in _LOADED


def _compile(compiler: Engine, function: Function) -> bytes:
    """An object file, which calls the kernels by name and so holds no address."""
    llvm = compiler.llvm
    try:
        with (
            llvm.create_context() as context,
            llvm.parse_assembly(function.text, context) as module,
        ):
            module.verify()
            return compiler.machine.emit_object(module)
    except RuntimeError as error:
        raise Unsupported(f"llvmlite failed: {error}") from error


def _link(compiler: Engine, name: str, image: bytes, function: Function) -> None:
    builder = compiler.llvm.JITLibraryBuilder().add_current_process().export_symbol("solve")
    builder.import_symbol(INTERRUPTS, interrupts.count_address(library.require()))
    for symbol, (kernel, itemsize) in function.kernels.items():
        address = library.address(kernel, itemsize, function.lanes)
        if address is None:
            raise Unsupported(f"there is no kernel {symbol}")
        builder.import_symbol(symbol, address)
    try:
        linked = builder.add_object_img(image).link(compiler.linker, name)
    except RuntimeError as error:
        raise Unsupported(f"llvmlite failed: {error}") from error
    _register(function, name, linked["solve"])
    _LOADED[name] = linked


def _register(function: Function, name: str, address: int) -> None:
    add, number, pointer = library.require().jaxqp_add_program, ctypes.c_int64, ctypes.c_void_p
    add.argtypes = ctypes.c_char_p, pointer, number, number, pointer, number
    add.restype = ctypes.c_bool
    table = np.array(function.transfers, np.int64)
    sizes = function.lanes, function.arena_bytes
    if not add(name.encode(), address, *sizes, table.ctypes.data, len(table)):
        raise MemoryError("out of memory while loading the code of a solve")
