"""Keeps generated code in a folder of JAX's persistent compilation cache, when that is on.

A file's name is a digest of its key and of all that went into making it: the package, the
kernels, JAX, LLVM and the processor. Its content begins with a checksum. A file that is damaged,
or cannot be read or written, only costs the time to generate the code again. As with JAX's own
entries, whoever may write to the folder can make this process run their code.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import logging
import os
import pickle
import sys
import time
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxqp.kernels import library

_PACKAGE = Path(__file__).parents[1]
_IMPORTED_AT = time.time()
_CHECKSUM_BYTES = 32

_LOG = logging.getLogger("jaxqp")


def read(key: str, machine: str) -> Any:
    """What was written under `key` for this `machine`, a processor and its compiler, or None."""
    path = _path(key, machine)
    if path is None:
        return None
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, payload):
        _LOG.info("%s is damaged, so its code is generated again", path)
        return None
    return pickle.loads(payload)


def write(key: str, machine: str, value: object) -> None:
    """A reader sees a whole file or none, however many processes write it at once."""
    path = _path(key, machine)
    if path is None:
        return
    payload, draft = pickle.dumps(value), path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(path, payload) + payload)
        draft.replace(path)
        _trim(path.parent)
    except OSError as error:
        _LOG.info("generated code could not be kept: %s", error)
        with contextlib.suppress(OSError):
            draft.unlink()


def _path(key: str, machine: str) -> Path | None:
    settings = jax.config.values
    folder = os.fspath(settings["jax_compilation_cache_dir"] or "")
    if not folder or "://" in folder or not settings["jax_enable_compilation_cache"]:
        return None
    software = _software()
    if software is None:
        return None
    name = hashlib.sha256(repr((key, machine, software)).encode()).hexdigest()
    return Path(folder, "jaxqp", name)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


@functools.cache
def _software() -> str | None:
    """A digest of this package and of what it traces with, or None if its source is in doubt."""
    versions = [sys.version, np.__version__, jax.__version__]
    versions += [each.version for each in importlib.metadata.distributions(name="jaxqp")]
    digest = hashlib.sha256(repr(versions).encode())
    sources = sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in [*sources, Path(library.require()._name)]:
            digest.update(hashlib.sha256(path.read_bytes()).digest())
            if _IMPORTED_AT < path.stat().st_mtime <= time.time():
                return None  # What is running may be older than the file.
    except OSError:
        return None
    return digest.hexdigest() if sources else None


def _trim(folder: Path) -> None:
    """Keeps the folder within JAX's limit on the size of its cache, by removing the oldest."""
    room = jax.config.values["jax_compilation_cache_max_size"]
    if room < 0:
        return
    files = [(path.stat(), path) for path in folder.iterdir()]
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)
