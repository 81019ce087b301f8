"""`jaxqp solve FILE`."""

import argparse
import contextlib
import importlib.util
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxqp.api.batch import solve_batch
from jaxqp.api.solve import method_for, solve_problem
from jaxqp.cli import arguments, record, report
from jaxqp.data.batch import batch_axes, take_member
from jaxqp.data.problem import Problem
from jaxqp.data.solution import Solution
from jaxqp.files.formats import read_problem
from jaxqp.files.messages import plain
from jaxqp.files.storage import atomic_write

SUMMARY = "solve the problem or the batch in a file, in float64"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("file", metavar="FILE", type=Path, help="an .npz, .mat, MPS or QPS file; may be compressed")
    add(
        "--method",
        type=arguments.method,
        default="auto",
        help=f"one of {', '.join(arguments.METHODS)} (default: %(default)s)",
    )
    add("--atol", type=arguments.tolerance, help="the absolute tolerance")
    add("--rtol", type=arguments.tolerance, help="the relative tolerance; 0 for an absolute test")
    add("--max-iter", type=arguments.at_least(0), metavar="N", help="the most iterations")
    add(
        "-o",
        "--output",
        type=arguments.destination(".npz", ".json"),
        metavar="FILE",
        help="write the solution, as .npz or .json",
    )
    add(
        "--plot",
        type=arguments.destination(".png", ".svg", ".pdf"),
        metavar="FILE",
        help="draw the convergence, as .png, .svg or .pdf",
    )
    add("-v", "--verbose", action="store_true", help="print the iterations to standard error")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print the solution as JSON, in place of the summary")
    form("--variables", action="store_true", help="print x too, with the names in the file")


def run(options: argparse.Namespace) -> bool:
    _check_destinations(options)
    problem = _read(options.file)
    size, _ = batch_axes(problem)
    settings = {name: getattr(options, name) for name in ("method", "atol", "rtol", "max_iter")}
    started = time.perf_counter()
    if size is None:
        solution = traced = _solve_one(problem, settings, options)
    else:
        solution = solve_batch(problem, **settings)
    seconds = time.perf_counter() - started

    title = plain((problem.names and problem.names.problem) or options.file.name)
    traced_title = title
    if size is not None and (options.plot or options.verbose):
        index = _hardest(solution)
        traced_title = f"{title}, member {index}"
        if options.verbose:
            print(traced_title, file=sys.stderr)
        traced = _solve_one(take_member(problem, index), settings, options)

    # The files come first, so that they are written even if the reader of the output goes away.
    one = problem if size is None else take_member(problem, 0)
    chosen = method_for(one, options.method, options.max_iter) if size != 0 else options.method
    fields = record.collect(problem, solution, chosen)
    if options.output:
        record.write(fields, options.output)
    if options.plot:
        _plot(traced, traced_title, options.plot)
    if options.json:
        print(record.as_json(fields))
    else:
        heading = {"problem": f"{title}: {report.sizes(solution)}", "method": chosen.describe()}
        timing = {"time": f"{seconds:.2f} s, compilation included"}
        report.print_table(heading | report.outcome(solution) | timing)
        report.print_advice(solution)
        if options.variables:
            report.print_variables(solution, problem.names)
    return bool(np.all(solution.solved))


def _read(path: Path) -> Problem:
    """Read the problem and print each warning as one line, whatever Python's filters say."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        problem = read_problem(path)
    for warning in caught:
        print(f"jaxqp: warning: {plain(str(warning.message))}", file=sys.stderr)
    return problem


def _check_destinations(options: argparse.Namespace) -> None:
    for path in (options.output, options.plot):
        if path and path.exists() and path.samefile(options.file):
            raise ValueError(f"{path} is the problem's own file; choose another name")
    if options.plot and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def _solve_one(problem: Problem, settings: dict[str, Any], options: argparse.Namespace) -> Solution:
    with contextlib.redirect_stdout(sys.stderr):
        history = options.plot is not None
        solution = solve_problem(problem, **settings, history=history, verbose=options.verbose)
        solution = jax.device_get(solution)
        jax.effects_barrier()
    return solution


def _hardest(solution: Solution) -> int:
    """The first unsolved member, or else the one that took the most iterations."""
    return int(np.argmax(np.where(solution.solved, solution.iterations, np.inf)))


def _plot(solution: Solution, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    from jaxqp import plot

    figure = Figure(layout="constrained")  # without pyplot, so that no display is needed
    plot.convergence(solution, ax=figure.add_subplot())
    figure.suptitle(title, parse_math=False, usetex=False)
    with atomic_write(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower())
