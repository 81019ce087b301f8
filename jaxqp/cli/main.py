"""Parses the command line, runs a subcommand and turns its failures into one line."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

import jax

from jaxqp.cli import demo, info, solve
from jaxqp.files.messages import plain

_UNSOLVED, _ERROR = 1, 2
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # what a shell reports for SIGINT and SIGPIPE

# What a bad file, a bad option or a problem too large for this machine can raise.
_USER_ERRORS = (OSError, ValueError, TypeError, MemoryError, jax.errors.JaxRuntimeError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale lacks
    options = _parser().parse_args(arguments)
    try:
        with jax.enable_x64(True):
            succeeded = options.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except _USER_ERRORS as error:
        print(f"jaxqp: error: {plain(_cause(error))}", file=sys.stderr)
        return _ERROR
    return 0 if succeeded else _UNSOLVED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxqp",
        description="A fast, differentiable quadratic programming solver for JAX.",
        epilog="The exit code is 0 if all is solved, 1 if something is not, and 2 on an error.",
    )
    parser.add_argument("--version", action="version", version=f"jaxqp {info.version('jaxqp')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in {"solve": solve, "demo": demo, "info": info}.items():
        # An abbreviation that works today would break when an option is added.
        command = commands.add_parser(
            name, help=module.SUMMARY, description=module.SUMMARY, allow_abbrev=False
        )
        module.configure(command)
    return parser


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error).partition("\n")[0] or type(error).__name__
