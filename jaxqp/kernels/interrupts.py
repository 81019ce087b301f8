"""Lets Ctrl-C, or a notebook's interrupt, end the solves that are running.

Python handles a signal only when its main thread is back from the solve. So a handler in C is put
in front of Python's own. It counts the signal and passes it on, and Python raises
KeyboardInterrupt as ever. It counts only while Python's handler is the default one: a program
that has set its own, or ignores the signal, has its solves run to their end.

A thread that is otherwise asleep then publishes the count as `jaxqp_interrupted`. Generated code
reads that at each turn of a loop, and kernels between pieces of work. A call that began before
the signal gives up, and XLA marks all its results as failed, so none can be read.

`signal.signal` removes the handler in C, and notebooks call it for every cell. The next solve
notices that, and wakes the thread to put the handler back.
"""

import atexit
import contextlib
import ctypes
import os
import signal
import threading
import time

#: A solve that ends this many seconds after the signal keeps its results. A program that catches
#: KeyboardInterrupt to save its state would otherwise lose the step that was under way.
_GRACE = 0.25

_COUNT = "jaxqp_interrupted"


def count_address(library: ctypes.CDLL) -> int:
    """That of the number of interrupts that have taken effect, an int64."""
    return ctypes.addressof(ctypes.c_int64.in_dll(library, _COUNT))


def watch(library: ctypes.CDLL) -> None:
    """Starts the thread. Where there can be none, solves are not interrupted."""
    library.jaxqp_watch_interrupts.argtypes = ctypes.c_int, ctypes.c_bool, ctypes.c_void_p
    library.jaxqp_interrupts_received.restype = ctypes.c_int64
    atexit.register(_take_effect, library)  # The thread stops at exit, which waits for all solves.
    with contextlib.suppress(OSError, RuntimeError):
        arguments = library, *os.pipe()
        threading.Thread(target=_serve, args=arguments, name="jaxqp", daemon=True).start()


def _take_effect(library: ctypes.CDLL) -> None:
    ctypes.c_int64.in_dll(library, _COUNT).value = library.jaxqp_interrupts_received()


def _serve(library: ctypes.CDLL, reader: int, writer: int) -> None:
    os.set_blocking(writer, False)
    in_effect = ctypes.c_int64.in_dll(library, _COUNT)
    in_python = ctypes.cast(ctypes.pythonapi.Py_IsInitialized, ctypes.c_void_p)
    while True:
        handler = signal.getsignal(signal.SIGINT)
        library.jaxqp_watch_interrupts(writer, handler is signal.default_int_handler, in_python)
        if signal.getsignal(signal.SIGINT) is not handler:
            continue
        if not os.read(reader, 1 << 16):
            return
        received = library.jaxqp_interrupts_received()
        if received > in_effect.value:
            time.sleep(_GRACE)
            in_effect.value = received
