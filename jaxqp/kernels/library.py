"""Finds the compiled kernels, and registers their two entry points with XLA."""

import contextlib
import ctypes
import functools
import importlib.metadata
import os
from pathlib import Path
from typing import NamedTuple

import jax

from jaxqp import internals
from jaxqp.kernels import interrupts

_FILE = "libjaxqp_kernels.so"
_HANDLERS = ("jaxqp_kernel", "jaxqp_program")


class Kernels(NamedTuple):
    """The loaded library, or the reason why there is none."""

    library: ctypes.CDLL | None
    reason: str


@functools.cache
def load() -> Kernels:
    if _turned_off():
        return Kernels(None, "the kernels are turned off by JAXQP_KERNELS=off")
    path = _find()
    if path is None:
        return Kernels(None, "the kernels were not built; reinstall with a C++17 compiler present")
    try:
        library = ctypes.CDLL(str(path))
        library.jaxqp_find_kernel.restype = ctypes.c_void_p
        # Until the CPU back end has started, JAX only queues a registration. If XLA then refused
        # it, the back end would fail to start, out of reach of this `except`.
        jax.local_devices(backend="cpu")
        for name in _HANDLERS:
            capsule = jax.ffi.pycapsule(getattr(library, name))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
        # A device that gave up would leave the others waiting for it, until XLA ends the process.
        if jax.device_count("cpu") == 1:
            interrupts.watch(library)
    except (OSError, AttributeError, RuntimeError) as error:
        return Kernels(None, f"the kernels failed to load: {error}")
    return Kernels(library, f"the kernels were loaded from {path}")


def available() -> bool:
    return load().library is not None


def require() -> ctypes.CDLL:
    library, reason = load()
    if library is None:
        raise RuntimeError(f"this needs the compiled kernels, but {reason}")
    return library


def register_bytes() -> int:
    """The width of the widest SIMD registers that the kernels can use on this processor."""
    return require().jaxqp_register_bytes() if available() else 0


def address(name: str, itemsize: int, lanes: int) -> int | None:
    """That of a kernel for groups of `lanes` problems, if there is one."""
    return require().jaxqp_find_kernel(name.encode(), itemsize, lanes) if available() else None


def cores() -> int:
    """How many cores this process may use."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def _turned_off() -> bool:
    return os.environ.get("JAXQP_KERNELS", "").lower() == "off"


def _register_early() -> None:
    """So that an executable from another process finds its handlers before any solve is traced.

    This starts no back end, which would fix JAX's settings. If it fails, `load` will say why.
    """
    path = None if _turned_off() else _find()
    if path is not None:
        with contextlib.suppress(Exception):
            library = ctypes.CDLL(str(path))
            for name in _HANDLERS:
                internals.register_cpu_handler(name, jax.ffi.pycapsule(getattr(library, name)))


def _find() -> Path | None:
    candidates = [Path(__file__).with_name(_FILE)]
    # A source checkout shadows the installed package, which is where the build puts the library.
    for distribution in importlib.metadata.distributions(name="jaxqp"):
        candidates.append(Path(str(distribution.locate_file(f"jaxqp/kernels/{_FILE}"))))
    return next((path for path in candidates if path.is_file()), None)


_register_early()
