"""The promises that programs rely on: names, arguments, fields, and no side effects."""

import ast
import dataclasses
import inspect
import operator
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxqp

OPTIONS = (
    "method atol rtol max_iter warm_start smoothing gradient_smoothing elastic history verbose"
)
SEEDS = "reuse mu_ratio step_sum refinements correctors rescale"
BLOCKS = "P q G h A b lb ub"

#: Parameters that may be given by position, then those that are keywords only.
SIGNATURES = {
    "solve": (BLOCKS, f"h_lower {OPTIONS} compute_dtype keep_seed on_failure"),
    "solve_problem": ("problem", f"{OPTIONS} compute_dtype keep_seed on_failure"),
    "Problem": (BLOCKS, "h_lower constant objective_sign names"),
    "solve_batch": ("problems", "slice_size mesh progress options"),
    "minimize_box": ("f x0 lb ub args", OPTIONS.replace(" elastic", "") + " on_failure"),
    "read_problem": ("path", ""),
    "write_problem": ("problem path", ""),
    "Gram": ("F diagonal", ""),
    "LinearOperator": ("matvec diagonal args", ""),
    "SparseMatrix.from_coordinates": ("values indices shape", ""),
    "blank": ("", "keywords"),
    "control.solve": (
        "A B Q R x0",
        "horizon x_lb x_ub u_lb u_ub warm_start offset S q r x_ref u_ref Q_terminal q_terminal "
        "G_x G_u h h_lower elastic x_elastic options",
    ),
    "Auto": ("", ""),
    "Mehrotra": ("", "correctors"),
    "ModifiedNewton": ("", f"{SEEDS} rank heuristic max_rank budget barrier barrier_tolerance"),
    "QuasiNewton": ("", f"{SEEDS} update gentle quasi_correctors"),
    "Krylov": ("", "preconditioner rank threshold max_updates max_inner"),
    "NewtonKKT": ("", "barrier published"),
    "ApproximateNewton": (
        "",
        "step partial active_multipliers inactive_multipliers exponent patience linear_solver "
        "barrier",
    ),
    "plot.compare": ("solutions axes", ""),
    "plot.convergence": ("solution ax", ""),
    "plot.path": ("problem solution ax", ""),
    "plot.performance_profile": ("costs ax", ""),
}

#: Each layer may import only from those before it.
LAYERS = (
    "internals kernels data files linalg backends compiler kkt active methods loop "
    "batching derivatives api control plot ecosystem cli"
)


def test_exported_names():
    exported = {*jaxqp.__all__, *(f"plot.{name}" for name in jaxqp.plot.__all__)}
    exported |= {"SparseMatrix.from_coordinates", *(f"control.{n}" for n in jaxqp.control.__all__)}
    others = {"Solution", "SparseMatrix", "Status", "control", "control.Plan", "plot"}
    assert exported == {*SIGNATURES, *others}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    parameters = inspect.signature(operator.attrgetter(name)(jaxqp)).parameters.values()
    positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    keywords = [p.name for p in parameters if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    assert (" ".join(positional), " ".join(keywords)) == SIGNATURES[name]


def test_fields_and_statuses():
    assert " ".join(field.name for field in dataclasses.fields(jaxqp.Solution)) == (
        "x y z z_box violation objective status iterations factorizations inner_iterations "
        "primal_residual dual_residual gap history seed"
    )
    assert " ".join(jaxqp.data.solution.History._fields) == (
        "objective primal_residual dual_residual gap mu primal_step dual_step factored updated "
        "finishing inner x"
    )
    assert " ".join(jaxqp.Status(code).name for code in range(7)) == (
        "SOLVED PRIMAL_INFEASIBLE DUAL_INFEASIBLE NONCONVEX MAX_ITER NUMERICAL_ERROR INVALID_DATA"
    )


@pytest.mark.parametrize(
    "name",
    ["Mehrotra", "ModifiedNewton", "QuasiNewton", "Krylov", "NewtonKKT", "ApproximateNewton"],
)
def test_methods_are_frozen_values(name):
    kind = getattr(jaxqp, name)
    assert len({kind(), kind()}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(kind(), dataclasses.fields(kind)[0].name, 1)


def test_new_values_limits_and_tolerances_compile_nothing(caplog):
    def solve(h, lb, atol):
        return jaxqp.solve(np.eye(2), [-3.0, -1.0], np.eye(2), h, lb=lb, atol=atol).x

    with jax.log_compiles():
        solve([1.0, np.inf], [0.0, 0.0], 1e-8)
        assert "Compiling" in caplog.text
        caplog.clear()
        x = solve([np.inf, 0.5], [-np.inf, 0.0], 1e-7)
    assert not caplog.text
    np.testing.assert_allclose(x, [3, 0.5], atol=1e-7)


def test_importing_and_solving_change_no_setting():
    program = """
import os, jax
before = dict(jax.config.values), dict(os.environ)
import jaxqp
assert (dict(jax.config.values), dict(os.environ)) == before
solution = jaxqp.solve(2, -4)
assert dict(jax.config.values) == before[0]
print(solution.x.dtype, round(solution.x.item(), 4))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.split() == ["float32", "2.0"], result.stderr


def test_imports_point_downward_and_never_into_private_jax():
    root, layers = Path(jaxqp.__file__).parent, LAYERS.split()
    for path in root.glob("*/**/*.py"):
        allowed = layers[: layers.index(path.relative_to(root).parts[0]) + 1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for parts in ((prefix + alias.name).split(".") for alias in node.names):
                    assert "_src" not in parts, path
                    assert parts[0] != "jaxqp" or {*parts[1:2]} <= {*allowed}, (path, parts)
