"""How many planted problems come out right at the defaults, after changes that must not matter.

    python benchmarks/campaign.py [--count 100000] [--setup warm] [--kind linear] [--change shift]

tests/invariants.py makes the problems and judges the status, x and the gradient in NumPy. The route
is the one that the environment selects: JAXQP_KERNELS=off gives pure JAX. To repeat a failure, give
its setup, type, kind and change with the same --each and --seed.
"""

import argparse
import collections
import sys
from pathlib import Path

import jax
import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import invariants
from invariants import CHANGES, KINDS, OUTCOMES, SETUPS

DTYPES = "float64", "float32"


def parse():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=100_000, help="the least number of problems")
    parser.add_argument("--each", type=int, help="problems of each kind and change, not --count")
    parser.add_argument("--seed", type=int, default=1)
    for name, choices in {
        "setup": SETUPS,
        "kind": KINDS,
        "change": CHANGES,
        "dtype": DTYPES,
    }.items():
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--compute-dtype", choices=["float32"])
    parser.add_argument("--list", action="store_true", help="print each member that fails")
    return parser.parse_args()


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def count(outcomes):
    return [np.sum(outcomes == outcome) for outcome in OUTCOMES]


def main():
    options, plans = parse(), []
    jax.config.update("jax_enable_x64", True)
    for name in options.setup:
        kinds = [kind for kind in SETUPS[name].kinds if kind in options.kind]
        changes = [each for each in invariants.changes_for(SETUPS[name]) if each in options.change]
        plans += [(name, dtype, kinds, changes) for dtype in options.dtype if kinds and changes]
    cells = sum(len(kinds) * len(changes) for *_, kinds, changes in plans)
    each, total = options.each or -(-options.count // cells), []

    print(
        f"{each} problems of each kind and change. Kinds that have a failure follow their total.\n"
    )
    row("setup", "data", "kind", *OUTCOMES, "failures by change")
    row(*["---"] * (4 + len(OUTCOMES)))
    for name, dtype, kinds, changes in plans:
        found = invariants.run(
            SETUPS[name], kinds, changes, np.dtype(dtype), each, options.seed, options.compute_dtype
        )
        total.extend(found.outcome)
        row(name, dtype, "all", *count(found.outcome), "")
        for kind in kinds:
            outcomes = found.outcome[found.kind == kind]
            failing = collections.Counter(found.change[found.kind == kind][outcomes != "right"])
            if failing:
                after = ", ".join(f"{change} {k}" for change, k in failing.items())
                row(name, dtype, kind, *count(outcomes), after)
        if options.list:
            print(*found.failures(), sep="\n")
    row("all", "", "", *count(np.array(total)), "")


if __name__ == "__main__":
    main()
