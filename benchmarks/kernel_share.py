"""Where the time of a batch goes, and how near its arithmetic comes to the machine's peak.

    python benchmarks/kernel_share.py

It samples this process with Linux's `perf`. Shares are of the samples on all threads, leaving out
those of a helper thread that waits for work. Useful arithmetic is a factorization, two solves and
two sets of products for each member's own iterations. The peak is the best rate of a large float64
matrix product in JAX or NumPy in the same run.
"""

import collections
import os
import subprocess
import tempfile
import time

import batches_data
import jax
import numpy as np
from batches import prepare, solver_for
from batches_data import best_times

from jaxqp.backends.base import dense_factor_flops, dense_solve_flops

KINDS = {"libjaxqp_kernels": "kernels", "[JIT]": "compiled JAX"}


def shares(run):
    with tempfile.TemporaryDirectory() as folder:
        samples = os.path.join(folder, "samples")
        record = ["perf", "record", "-q", "-e", "cpu-clock", "-o", samples, "-p", str(os.getpid())]
        with subprocess.Popen(record) as recorder:
            deadline = time.perf_counter() + 2
            while time.perf_counter() < deadline:
                run()
            recorder.terminate()
        report = ["perf", "report", "-i", samples, "--stdio", "-q", "-F", "sample,dso,sym"]
        lines = subprocess.run(report, capture_output=True, text=True, check=True).stdout
    counts = collections.Counter()
    for line in filter(str.strip, lines.splitlines()):
        if not any(word in line for word in ("Serve", "RunSlices", "[kernel.", "[vdso]")):
            kind = next((kind for key, kind in KINDS.items() if key in line), "runtime")
            counts[kind] += int(line.split()[0])
    return {kind: count / counts.total() for kind, count in counts.items()}


def peak_rate(n=2048):
    matrix = np.random.default_rng(0).normal(size=(n, n))
    on_device, product = jax.device_put(matrix), jax.jit(lambda a, b: a @ b)
    runs = {
        "JAX": lambda: product(on_device, on_device).block_until_ready(),
        "NumPy": lambda: matrix @ matrix,
    }
    return 2 * n**3 / min(best_times(runs, seconds=2).values())


def main():
    jax.config.update("jax_enable_x64", True)
    peak = peak_rate()
    print(f"Peak: {peak / 1e9:.0f} Gflop/s")
    print(
        "| batch | kernels | compiled JAX | runtime | Gflop/s | of the peak |\n" + "|---" * 6 + "|"
    )
    for label, data in batches_data.random_batches():
        run, solution, _ = prepare(solver_for(data, atol=1e-8, rtol=0), data, "float64")
        assert solution.solved.all()
        n, rows = data["q"].shape[1], data["h"].shape[1] + data["b"].shape[1]
        flops = dense_factor_flops(n, rows) + 4 * dense_solve_flops(n, rows)
        rate = flops * int(solution.factorizations.sum()) / best_times({"run": run})["run"]
        found = shares(run)
        cells = [f"{found.get(kind, 0):.0%}" for kind in [*KINDS.values(), "runtime"]]
        print(
            f"| {label} | {' | '.join(cells)} | {rate / 1e9:.1f} | {rate / peak:.0%} |", flush=True
        )


if __name__ == "__main__":
    main()
