"""Finds the compiled kernels, binds them to SciPy's BLAS and registers them with XLA."""

import ctypes
import functools
import importlib.metadata
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax

_FILE = "libjaxqp_kernels.so"
_ROUTINES = ("gemm", "gemv", "syrk", "trsm", "trsv", "potrf")


class Kernels(NamedTuple):
    """The loaded library, or the reason why there is none."""

    library: ctypes.CDLL | None
    reason: str


@functools.cache
def load() -> Kernels:
    if os.environ.get("JAXQP_KERNELS", "").lower() == "off":
        return Kernels(None, "the kernels are turned off by JAXQP_KERNELS=off")
    path = _find()
    if path is None:
        return Kernels(None, "the kernels were not built; reinstall with a C++17 compiler present")
    try:
        library = ctypes.CDLL(str(path))
        library.jaxqp_bind_blas(_blas_addresses("s"), _blas_addresses("d"))
        _register(library)
    except (OSError, AttributeError, KeyError, RuntimeError) as error:
        return Kernels(None, f"the kernels failed to load: {error}")
    return Kernels(library, f"the kernels were loaded from {path}")


def available() -> bool:
    return load().library is not None


def register_bytes() -> int:
    """The width of the widest SIMD registers that the kernels can use on this processor."""
    library = load().library
    return 0 if library is None else library.jaxqp_register_bytes()


def call(name: str, results: Any, *operands: Any, in_place: bool = False, **attributes: Any) -> Any:
    """Run the kernel `name`; `results` gives the shapes and types of its outputs.

    With `in_place`, the first result is given the memory of the first operand.
    """
    load()
    aliases = {0: 0} if in_place else None
    kernel = jax.ffi.ffi_call(f"jaxqp_{name}", results, input_output_aliases=aliases)
    return kernel(*operands, **attributes)


def like(*arrays: jax.Array) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The `results` of a kernel whose outputs are shaped as these arrays."""
    return tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)


def _find() -> Path | None:
    candidates = [Path(__file__).with_name(_FILE)]
    # A source checkout shadows the installed package, which is where the build puts the library.
    for distribution in importlib.metadata.distributions(name="jaxqp"):
        candidates.append(Path(str(distribution.locate_file(f"jaxqp/kernels/{_FILE}"))))
    return next((path for path in candidates if path.is_file()), None)


def _blas_addresses(prefix: str) -> ctypes.Array:
    from scipy.linalg import cython_blas, cython_lapack

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    capsules = [exported[prefix + routine] for routine in _ROUTINES]
    return (ctypes.c_void_p * len(capsules))(*(address_of(c, name_of(c)) for c in capsules))


def _register(library: ctypes.CDLL) -> None:
    library.jaxqp_handler_name.restype = ctypes.c_char_p
    library.jaxqp_handler.restype = ctypes.c_void_p
    for index in range(library.jaxqp_handler_count()):
        handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(library.jaxqp_handler(index))
        name = library.jaxqp_handler_name(index).decode()
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
