"""Sends Ctrl-C to its own process during calls that would otherwise take hours, or never end."""

import ctypes
import os
import signal
import threading
import time

import jax
import numpy as np
import pytest
from jax import lax

import jaxqp
from jaxqp.compiler import native

HANDLER_IN_C = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
TURNS = 200_000_000  # enough to outlast the grace that an interrupt gives


def interrupt_the_next_call(handler):
    """Sets the handler as a notebook does for each cell. The next call puts ours in front of it."""
    time.sleep(0.5)  # for the last interrupt to be over
    signal.signal(signal.SIGINT, handler)
    pythons = HANDLER_IN_C(signal.SIGINT)

    def send():
        while HANDLER_IN_C(signal.SIGINT) == pythons:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    return threading.Thread(target=send)


@jax.jit
def count_to(limits):
    """In generated code. A negative limit is never reached."""

    def count(_, limit):
        return lax.while_loop(
            lambda k: (k != limit).any(), lambda k: (k + 1) & 0x7FFFFFFF, limit * 0
        )

    return native.run(count, 1, 4, limits.shape[:1], (), limits)


@jax.jit
def many_solves(count):
    return lax.fori_loop(
        0, count, lambda _, x: jaxqp.solve(np.eye(2), -x, lb=0.0).x, np.ones(2, "f4")
    )


def assert_is_interrupted(function, argument):
    sender = interrupt_the_next_call(signal.default_int_handler)

    def wait():
        try:
            sender.start()
            function(argument).block_until_ready()
        finally:
            time.sleep(0)  # Python may not have handled the signal yet.

    with pytest.raises(KeyboardInterrupt):
        wait()


def start_and_interrupt(limits):
    """A long call must not hold the caller's thread, or this would never return."""
    sender = interrupt_the_next_call(signal.default_int_handler)
    result = count_to(limits)
    with pytest.raises(KeyboardInterrupt):
        sender.run() or time.sleep(60)
    return result


def main():
    lone, batch = np.ones((1, 1), np.int32), np.ones((50_000, 1), np.int32)
    jax.block_until_ready([count_to(lone), count_to(batch), many_solves(1)])

    assert_is_interrupted(count_to, -lone)
    with pytest.raises(jax.errors.JaxRuntimeError, match="the solve was interrupted"):
        start_and_interrupt(-batch).block_until_ready()
    assert_is_interrupted(many_solves, 2**31 - 1)
    np.testing.assert_allclose(many_solves(3), 1, atol=1e-6)

    # An interrupt that takes effect during a call, but came before it, leaves its result right.
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    assert count_to(TURNS * lone).item() == TURNS

    calls = []
    sender = interrupt_the_next_call(lambda *_: calls.append(1))
    sender.start()
    assert count_to(TURNS * lone).item() == TURNS
    sender.join()
    time.sleep(0.01)
    assert calls == [1]

    start_and_interrupt(-batch)  # The process exits at once, and must not wait for this.


if __name__ == "__main__":
    main()
