"""Problems with a planted answer, changes that must not alter it, and how a solve of them fares.

The data lies on a grid of binary fractions, so it is exact in float32 and the planted answer is the
true one. Everything is checked in NumPy, in the units in which the problem was planted.
"""

import dataclasses
import functools
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqp
from jaxqp import Status

SOLVABLE = ("definite", "stiff", "sparse", "bounds", "semidefinite", "linear", "degenerate")
KINDS = (*SOLVABLE, "infeasible", "unbounded")
OUTCOMES = ("right", "undecided", "false status", "wrong x", "wrong gradient", "inexact")
LEAST_SINGULAR_VALUE = 0.02  # of the KKT matrix, so that rounded data still determines x
BLOCK = 32  # members are drawn so many at a time, so that a larger count only adds to them


class Shape(NamedTuple):
    """A chain of stages, whose rows reach the stage before. One more variable stands apart."""

    stages: int
    width: int
    equalities: int
    inequalities: int

    @property
    def sizes(self):
        return self.stages * self.width + 1, *(self.stages * rows for rows in self[2:])

    def pattern(self, rows):
        chain = np.eye(self.stages) + np.eye(self.stages, k=-1)
        return np.pad(np.kron(chain, np.ones((rows, self.width))), ((0, 0), (0, 1))) > 0


DENSE, CHAIN = Shape(1, 8, 3, 12), Shape(32, 3, 1, 3)


class Setup(NamedTuple):
    """One way to call the solver, and so one compilation for each type."""

    kinds: tuple[str, ...] = KINDS
    shape: Shape = DENSE
    gradient: bool = True
    elastic: bool = False
    smoothing: bool = False
    warm: bool = False
    alone: bool = False
    method: object = jaxqp.Auto()


SETUPS = {
    "default": Setup(gradient=False),
    "gradient": Setup(),
    "alone": Setup(alone=True),
    "warm": Setup(warm=True),
    "no_P": Setup(("linear",)),
    "elastic": Setup(elastic=True),
    "smoothing": Setup(SOLVABLE[:-1], smoothing=True),
    "stages": Setup(tuple(kind for kind in KINDS if kind != "bounds"), CHAIN),
    "mehrotra": Setup(method=jaxqp.Mehrotra()),
    "modified_newton": Setup(method=jaxqp.ModifiedNewton()),
    "quasi_newton": Setup(method=jaxqp.QuasiNewton()),
    "krylov": Setup(method=jaxqp.Krylov()),
}


class Batch(NamedTuple):
    """Problems with lower ≤ Cx ≤ upper, where C is A above G above the identity.

    Attributes:
        x, unit: The solution, and what an error in each of its entries is measured in.
        slack: The rows that are clear of their limits.
        weight, dq, dlimit, slope: If q and the limits move at these rates, weightᵀx has this slope.
        steepness: The sum of the magnitudes of the terms in that slope.
        reach: The shift whose terms would be as large as the conflict or the slope of the ray.
        exact: Whether the data is meant to be exact in the type that it is given in.
    """

    P: np.ndarray
    q: np.ndarray
    C: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    price: np.ndarray
    kappa: np.ndarray
    status: np.ndarray
    x: np.ndarray
    unit: np.ndarray
    slack: np.ndarray
    weight: np.ndarray
    dq: np.ndarray
    dlimit: np.ndarray
    slope: np.ndarray
    steepness: np.ndarray
    reach: np.ndarray
    exact: np.ndarray

    def take(self, index):
        return Batch._make(field[index] for field in self)


def matvec(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


def vecmat(vectors, matrices):
    return (vectors[:, None] @ matrices)[:, 0]


def join(batches):
    return Batch._make(map(np.concatenate, zip(*batches, strict=True)))


def plant(rng, kind, setup):
    """Up to `BLOCK` problems: those of the ones drawn that are well conditioned."""
    shape, (n, p, m) = setup.shape, setup.shape.sizes
    rows = np.arange(p + m + n)
    in_A, in_G = rows < p, (rows >= p) & (rows < p + m)
    spare = np.isin(rows, [p + m - 1, rows[-1]])  # changes may overwrite these

    def whole(least, most, *size):
        return rng.integers(least, most + 1, (BLOCK, *size)).astype(float)

    def chance(share, *size):
        return rng.random((BLOCK, *size)) < share

    F, A, G = (whole(-2, 2, shape.stages * k, n) * shape.pattern(k) for k in shape[1:])
    A[:, -1] *= chance(0.5, 1)
    if kind == "stiff":
        F /= 2 ** whole(0, 2, n - 1, 1)
    if kind in ("sparse", "bounds"):
        F = np.where(chance(0.6, 1, 1), np.eye(n - 1, n) * whole(0, 2, 1, n), F)
        A, G = (M * chance(0.3 * (kind == "sparse"), *M.shape[1:]) for M in (A, G))
    if kind in ("semidefinite", "degenerate", "infeasible", "unbounded"):
        F *= chance(
            rng.choice([0.3, 0.6, 1], (BLOCK, 1, 1)) - (kind == "semidefinite") / 8, n - 1, 1
        )
    F *= kind != "linear"
    ray = whole(-2, 2, n) * (np.arange(n) < shape.width)
    ray[:, 0] = 1
    if kind == "unbounded":
        for M in (F, A, G[:, :2]):
            M[..., 0] -= matvec(M, ray)
    P, C = F.mT @ F, np.concatenate([A, G, np.tile(np.eye(n), (BLOCK, 1, 1))], axis=1)
    P = (P + np.eye(n)[None] * (kind == "definite")) / 4
    P[:, -1, -1] = kind != "linear"

    # The rows that carry a multiplier: enough to hold x where P is flat, and then some more.
    x, solvable = whole(-8, 8, n) / 4 * chance(0.8, n), kind in SOLVABLE
    curvatures, axes = np.linalg.eigh(P)
    curved = (axes * (curvatures > 2 * LEAST_SINGULAR_VALUE)[:, None]).mT[:, ::-1]
    first, allowed = (
        in_A | ((rows == rows[-1]) & (kind == "linear")),
        ~spare & (not setup.smoothing),
    )
    held = np.zeros((BLOCK, len(rows)), bool)
    if solvable:
        needed = _independent(rng, C, curved, held | first, allowed, n, 0.3)
        held = _independent(rng, C, 0 * P, needed | first, allowed, whole(0, n), 1e-9)
    sign = rng.choice([-1, 1], held.shape)
    touching = held | in_A | (chance(0.3 * (kind == "degenerate"), len(rows)) & ~spare)
    z = held * sign * whole(1, 8, len(rows)) / 4
    room = np.where(chance(0.3, 2, len(rows)), np.inf, whole(1, 8, 2, len(rows)) / 4)
    pinched = in_A | (held & chance(0.15, len(rows)))
    room[:, 0][pinched | (touching & (sign < 0))] = room[:, 1][
        pinched | (touching & (sign > 0))
    ] = 0

    price, kappa, stiffness = np.full(z.shape, np.inf), np.zeros(BLOCK), 0 * z
    if setup.elastic and solvable:
        price = np.where(
            in_G & chance(0.8, len(rows)), abs(z) + 2 ** whole(-2, 3, len(rows)), price
        )
        paying = ~touching & ~spare & (price < np.inf) & chance(0.3, len(rows))
        for side, end in enumerate((-1, 1)):
            room[:, side] = np.where(
                paying & (sign == end), -whole(1, 8, len(rows)) / 4, room[:, side]
            )
            room[:, side][paying & (sign != end)] = np.inf
        z, touching = np.where(paying, sign * price, z), touching | paying
    if setup.elastic and kind == "infeasible":
        price[:, p + shape.inequalities // 2 + 2 : p + m] = 1
    if setup.smoothing:
        kappa, open_ = 2 ** whole(-4, -1), (room > 0) & (room < np.inf) & ~(held | spare)[:, None]
        room = np.where(open_, 2 ** whole(-4, 1, 2, len(rows)), np.inf)
        z = z + kappa[:, None] * (1 / room[:, 1] - 1 / room[:, 0])
        stiffness, touching = kappa[:, None] * (room**-2).sum(axis=1), touching | open_.any(axis=1)
        room[np.stack([held | in_A] * 2, axis=1)] = 0
    values, q = matvec(C, x), -matvec(P, x) - vecmat(z, C)
    lower, upper = values - room[:, 0], values + room[:, 1]

    status, reach = Status.SOLVED, np.full(BLOCK, np.inf)
    if kind == "infeasible":  # Two rows, an equality and a bound add up to the opposite of a third.
        mixed, mixture = [p, p + 1, 0, p + m], whole(0, 2, 4) + np.array([[1, 0, 0, 0]])
        upper[:, mixed] = np.where(upper < np.inf, upper, values + 1)[:, mixed]
        C[:, p + 2], lower[:, p + 2] = -vecmat(mixture, C[:, mixed]), -np.inf
        conflict = whole(1, 4) / 2
        upper[:, p + 2] = -np.vecdot(mixture, upper[:, mixed]) - conflict
        reach = conflict / (1 + 4 * vecmat(mixture, abs(C[:, mixed])).sum(axis=1))
        status = Status.PRIMAL_INFEASIBLE
    if kind == "unbounded":
        rates = matvec(C, ray)
        lower[rates < 0], upper[rates > 0] = -np.inf, np.inf
        fall = 2 ** whole(-5, 1)
        q[:, 0] -= np.vecdot(q, ray) + fall
        reach = fall / (1 + matvec(abs(np.concatenate([P, 16 * A], axis=1)), abs(ray)).sum(axis=1))
        status = Status.DUAL_INFEASIBLE

    # The slope, from the optimality conditions. A row that only touches is moved along with x.
    weight, dq, dlimit = (rng.normal(size=like.shape) for like in (x, x, z))
    dlimit *= C.any(axis=2) * (np.isfinite(lower) | np.isfinite(upper))
    order = np.argsort(~held, axis=1, kind="stable")[:, :n]
    used = np.take_along_axis(held, order, axis=1)
    normals = np.take_along_axis(C, order[..., None], axis=1) * used[..., None]
    curvature = P + C.mT @ (stiffness[..., None] * C)
    K = np.block([[curvature, normals.mT], [normals, np.eye(n) * ~used[..., None]]])
    K = K if solvable else np.tile(np.eye(2 * n), (BLOCK, 1, 1))
    kept = abs(np.linalg.eigvalsh(K)).min(axis=1) > LEAST_SINGULAR_VALUE
    K[~kept] = np.eye(2 * n)
    force = vecmat(stiffness * dlimit, C) - dq
    rhs = np.hstack([force, np.take_along_axis(dlimit, order, axis=1) * used])
    change, adjoint = np.linalg.solve(K, np.stack([rhs, np.hstack([weight, 0 * x])], axis=2)).T
    dx = change[:n].T
    dlimit = np.where((room == 0).any(axis=1) & ~held, matvec(C, dx), dlimit)
    slopes = np.vecdot(weight, dx), 1 + np.vecdot(abs(adjoint.T), abs(rhs))
    problem = P, q, C, lower, upper, price, kappa, np.full(BLOCK, int(status))
    answer = x, np.ones_like(x), ~touching, weight, dq, dlimit, *slopes
    return Batch(*problem, *answer, reach, np.ones(BLOCK, bool)).take(kept)


def _independent(rng, C, basis, first, allowed, count, least):
    """Rows that extend an orthonormal `basis`: those that go `first`, then others up to `count`.

    The first need only the share `least` of their length to be outside the span of those before.
    """
    members, basis = np.arange(len(C)), basis.copy()
    taken, rank = np.zeros(first.shape, bool), basis.any(axis=2).sum(axis=1)
    for row in np.argsort(rng.random(first.shape) - first, axis=1).T:
        normal = C[members, row]
        rest = normal - vecmat(matvec(basis, normal), basis)
        length, whole = np.linalg.norm(rest, axis=1), np.linalg.norm(normal, axis=1)
        others = allowed[row] & (rank < count) & (length > 0.4 * whole)
        takes = np.where(first[members, row], length > least * whole, others)
        basis[takes, rank[takes]] = rest[takes] / length[takes, None]
        taken[members, row], rank = takes, rank + takes
    return taken


def _large(rng, batch, dtype, size):
    """Whole numbers, up to nearly the largest that leave the data exact and x its digits.

    A conflict or a slope stays above 100 roundings of its terms, as less could be rounding.
    """
    bits = rng.integers(3, 11 if dtype == np.float32 else 23, (len(batch.q), 1))
    bits = np.minimum(bits, np.log2(batch.reach[:, None] / (100 * np.finfo(dtype).eps)))
    return np.round(2.0**bits * rng.uniform(-1, 1, (len(batch.q), size)))


def shift(rng, batch, shape, dtype):
    origin = _large(rng, batch, dtype, shape.sizes[0])
    moved = matvec(batch.C, origin)
    limits = {"lower": batch.lower + moved, "upper": batch.upper + moved}
    return batch._replace(q=batch.q - matvec(batch.P, origin), x=batch.x + origin, **limits)


def tilt(rng, batch, shape, dtype):
    """Adds Aᵀv to q, which only the multipliers take up."""
    p = shape.sizes[1]
    return batch._replace(q=batch.q + vecmat(16 * _large(rng, batch, dtype, p), batch.C[:, :p]))


def scale(rng, batch, shape, dtype, exact=True):
    """Gives each variable, each row and the cost a factor from 1e-8 to 1e8."""
    (n, p, m), count = shape.sizes, len(batch.q)
    spread = 26 * rng.choice([0.25, 0.5, 1], (count, 1))
    powers = (spread * rng.uniform(-1, 1, (count, size)) for size in (n, p + m, 1))
    D, E, c = (2 ** (power.round() if exact else power) for power in powers)
    D = np.where(rng.random((count, 1)) < 0.2, D[:, :1], D)  # one unit for all is most common
    E = np.hstack([E, 1 / D])
    return batch._replace(
        P=batch.P * (c * D)[:, :, None] * D[:, None],
        C=batch.C * E[:, :, None] * D[:, None],
        price=batch.price * c / E,
        kappa=batch.kappa * c[:, 0],
        weight=batch.weight * D,
        exact=batch.exact & exact,
        **{name: getattr(batch, name) * c * D for name in ("q", "dq")},
        **{name: getattr(batch, name) / D for name in ("x", "unit")},
        **{name: getattr(batch, name) * E for name in ("lower", "upper", "dlimit")},
    )


def permute(rng, batch, shape, dtype):
    """Shuffles the variables and the rows within each stage."""
    (n, p, m), count = shape.sizes, len(batch.q)

    def order(size, each):
        return np.argsort(np.arange(size)[None] // each + rng.random((count, size)), axis=1)

    columns, member = order(n, shape.width if shape.stages > 1 else n), np.arange(count)[:, None]
    rows = np.hstack(
        [order(p, shape.equalities), p + order(m, shape.inequalities), p + m + columns]
    )
    return batch._replace(
        P=batch.P[member[..., None], columns[..., None], columns[:, None]],
        C=batch.C[member[..., None], rows[..., None], columns[:, None]],
        **{
            name: getattr(batch, name)[member, columns]
            for name in ("q", "x", "unit", "weight", "dq")
        },
        **{name: getattr(batch, name)[member, rows] for name in _OF_ROWS},
    )


_OF_ROWS = ("lower", "upper", "price", "slack", "dlimit")


def repeat(rng, batch, shape, dtype):
    """The last row of G becomes a multiple of another, at its limit if there is such a row.

    If the last equality is empty, it becomes the sum of the others in its stage.
    """
    (_, p, m), batch = shape.sizes, jax.tree.map(np.copy, batch)
    member, values = np.arange(len(batch.q)), matvec(batch.C, batch.x)
    fits = ~(batch.C * ~shape.pattern(1)[-1]).any(axis=2)
    fits &= (batch.price == np.inf) | ((batch.lower <= values) & (values <= batch.upper))
    source = np.argmax(fits * (1 + rng.random(fits.shape) + ~batch.slack), axis=1)
    factor = rng.choice([1, 1, 2, 3], len(member))
    for name in ("C", *_OF_ROWS):
        field = getattr(batch, name)
        field[:, p + m - 1] = field[member, source]
        if name not in ("price", "slack"):
            field[:, p + m - 1].T[...] *= factor[(None,) * (field.ndim - 2)]
    empty = ~batch.C[:, p - 1].any(axis=1)
    for field in (batch.C, batch.lower, batch.upper, batch.dlimit):
        field[empty, p - 1] = field[empty, p - shape.equalities : p - 1].sum(axis=1)
    return batch


def decouple(rng, batch, shape, dtype):
    """The variable that stands apart becomes huge, or is held at its bound by a forbidding cost."""
    batch, count = jax.tree.map(np.copy, batch), len(batch.q)
    size, curved = 2.0 ** rng.integers(10, 50, count), batch.P[:, -1, -1] > 0
    forbidden = (rng.random(count) < 0.5) & (batch.kappa == 0)
    batch.x[:, -1], batch.unit[:, -1] = np.where(forbidden, 0, size), np.where(forbidden, 1, size)
    batch.q[:, -1] = np.where(forbidden, size, np.where(curved, -size, 1))
    free = curved & ~forbidden
    batch.lower[:, -1] = np.where(free, -np.inf, batch.x[:, -1])
    batch.upper[:, -1] = np.where(curved | (batch.kappa == 0), np.inf, batch.x[:, -1])
    # It has no more part in the slope.
    was_held = ~batch.slack[:, -1]
    batch.slope[:] -= batch.weight[:, -1] * np.where(
        was_held, batch.dlimit[:, -1], -batch.dq[:, -1]
    )
    batch.weight[:, -1], batch.slack[:, -1] = 0, free
    return batch


def bound(rng, batch, shape, dtype):
    """Limits that were infinite become far, unless they are what lets the cost fall."""
    far = 2.0 ** rng.integers(13, 60, (len(batch.q), 1))
    closed = (batch.status != Status.DUAL_INFEASIBLE)[:, None] & (
        rng.random(batch.slack.shape) < 0.7
    )
    far = np.where(closed & (abs(matvec(batch.C, batch.x)) < far / 2), far, np.inf)
    return batch._replace(
        lower=np.where(batch.lower == -np.inf, -far, batch.lower),
        upper=np.where(batch.upper == np.inf, far, batch.upper),
    )


CHANGES = {
    "none": (),
    "shift": (shift,),
    "tilt": (tilt,),
    "scale": (scale,),
    "units": (functools.partial(scale, exact=False),),
    "permute": (permute,),
    "repeat": (repeat,),
    "decouple": (decouple,),
    "bound": (bound,),
    "several": (repeat, tilt, shift, permute, scale),
}


def changes_for(setup):
    """Another row moves the central path."""
    moving = {repeat, bound} if setup.smoothing else set()
    return [name for name, steps in CHANGES.items() if not moving.intersection(steps)]


def draw(setup, kind, change, dtype, count, seed=0):
    rng = np.random.default_rng([seed, zlib.crc32(f"{kind} {change}".encode())])
    blocks = []
    while sum(len(block.q) for block in blocks) < count:
        block = plant(rng, kind, setup)
        for step in CHANGES[change]:
            block = step(rng, block, setup.shape, dtype)
        same = [(a.astype(dtype) == a).all(axis=tuple(range(1, a.ndim))) for a in block[:7]]
        blocks.append(block.take(np.all(same, axis=0) | ~block.exact))
    return join(blocks).take(slice(count))


def arguments(setup, batch, dtype):
    """Those of `jaxqp.solve`, stacked."""
    shape, (_, p, m) = setup.shape, setup.shape.sizes
    (A, G, _), (b, h, ub), (_, h_lower, lb) = (
        np.split(field, [p, p + m], axis=1) for field in (batch.C, batch.upper, batch.lower)
    )
    given = {"P": batch.P, "q": batch.q, "G": G, "h": h, "h_lower": h_lower}
    given |= {"A": A, "b": b, "lb": lb, "ub": ub}
    given |= {"elastic": batch.price[:, p : p + m]} if setup.elastic else {}
    given |= {"smoothing": batch.kappa} if setup.smoothing else {}
    given = {name: value.astype(dtype) for name, value in given.items()}
    if shape.stages > 1:
        of_F, of_A, of_G = map(shape.pattern, shape[1:])
        of_P = of_F.T @ of_F | np.eye(shape.sizes[0], dtype=bool)
        for name, pattern in zip("PAG", (of_P, of_A, of_G), strict=True):
            assert not given[name][:, ~pattern].any()
            entries = given[name][:, pattern], np.argwhere(pattern), pattern.shape
            given[name] = jaxqp.SparseMatrix.from_coordinates(*entries)
    return given | {"P": None} if setup.kinds == ("linear",) else given


_MOVING = ("q", "b", "h", "h_lower", "lb", "ub")


@functools.cache
def _solver(setup, compute_dtype):
    options = {"method": setup.method, "keep_seed": setup.warm, "compute_dtype": compute_dtype}

    def one(given, weight, start):
        def loss(moving):
            solution = jaxqp.solve(**given | moving, warm_start=start, **options)
            return jnp.sum(weight * solution.x), solution

        if not setup.gradient:
            return None, loss({})[1]
        return jax.grad(loss, has_aux=True)({name: given[name] for name in _MOVING})

    if setup.alone:
        return jax.jit(lambda *stacked: jax.lax.map(lambda member: one(*member), stacked))
    return jax.jit(jax.vmap(one))


def _starts(solve, given, weight):
    """Solutions and seeds of the same problem, a tighter one and a neighbour, some with noise."""
    rng, count = np.random.default_rng(0), len(weight)
    source = rng.integers(4, size=(count, 1))
    shapes = jax.eval_shape(solve, given, weight, None)[1]
    empty = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    tighter = given["h"] - 3 * (source == 1) * abs(given["G"]).max(axis=2)
    start = jax.device_get(solve(given | {"h": tighter.astype(weight.dtype)}, weight, empty)[1])
    start = start[np.arange(count) - (source[:, 0] == 2)]

    def noisy(field):
        noise = rng.normal(size=field.shape) * 10 ** rng.uniform(-6, 6, (count, 1))
        return (field * (1 + (source == 3) * noise)).astype(field.dtype)

    return dataclasses.replace(
        start, **{k: noisy(getattr(start, k)) for k in ("x", "y", "z", "z_box")}
    )


def judge(setup, batch, dtype, compute_dtype=None):
    """One of `OUTCOMES` for each member, its errors in x and in the slope, and the solutions."""
    p, solve = setup.shape.sizes[1], _solver(setup, compute_dtype)
    given, weight = arguments(setup, batch, dtype), batch.weight.astype(dtype)
    start = _starts(solve, given, weight) if setup.warm else None
    gradient, found = jax.device_get(solve(given, weight, start))

    x_error, slope_error = abs((found.x - batch.x) / batch.unit).max(axis=1), np.zeros(len(weight))
    if setup.gradient:
        of_limits = (
            gradient["b"],
            gradient["h"] + gradient["h_lower"],
            gradient["lb"] + gradient["ub"],
        )
        slope = np.vecdot(gradient["q"], batch.dq) + np.vecdot(np.hstack(of_limits), batch.dlimit)
        slope_error = abs(slope - batch.slope) / batch.steepness
    rough = (dtype == np.float32) & (~batch.exact | (compute_dtype is not None))
    tolerance = np.where(rough, 1e-3, 1e-5)

    # Bounds hold exactly, and rows that are clear of their limits have no multiplier at all.
    lb, ub = given["lb"], given["ub"]
    stray = (np.hstack([found.z, found.z_box]) != 0) & batch.slack[:, p:]
    pressed = np.where(found.z_box > 0, ub, np.where(found.z_box < 0, lb, found.x))
    loose = found.solved & (stray.any(axis=1) | (found.x != pressed).any(axis=1))
    outside = ((found.x < lb) | (found.x > ub)).any(axis=1) & (
        found.status != Status.DUAL_INFEASIBLE
    )
    faults = [
        np.isin(found.status, [Status.MAX_ITER, Status.NUMERICAL_ERROR]),
        found.status != batch.status,
        found.solved & ~(x_error <= tolerance),
        found.solved & ~(slope_error <= 10 * tolerance),
        outside | (loose & (not setup.smoothing)),
    ]
    return np.select(faults, OUTCOMES[1:], OUTCOMES[0]), x_error, slope_error, found


class Results(NamedTuple):
    """An entry for each problem. `member` is its place among those of its kind and change."""

    kind: np.ndarray
    change: np.ndarray
    member: np.ndarray
    outcome: np.ndarray
    status: np.ndarray
    x_error: np.ndarray
    slope_error: np.ndarray

    def failures(self):
        return [
            f"{kind}, {change}, member {member}: {outcome} ({Status(status).name}"
            + (f", x off by {x:.1e}, slope by {slope:.1e})" if status == Status.SOLVED else ")")
            for kind, change, member, outcome, status, x, slope in zip(*self, strict=True)
            if outcome != "right"
        ]


def run(setup, kinds, changes, dtype, count, seed=0, compute_dtype=None, size=64):
    """Solves `count` problems of each kind and change, mixed at random in batches of `size`."""
    cells = [(kind, change) for kind in kinds for change in changes]
    batch = join([draw(setup, *cell, dtype, count, seed) for cell in cells])
    order = np.random.default_rng(seed).permutation(len(batch.q))
    parts = []
    for members in np.resize(order, (-(-len(order) // size), size)):
        outcome, *errors, found = judge(setup, batch.take(members), dtype, compute_dtype)
        parts.append((outcome, found.status, *errors))
    judged = (np.concatenate(part)[np.argsort(order)] for part in zip(*parts, strict=True))
    names = np.repeat(cells, count, axis=0).T
    return Results(*names, np.arange(len(order)) % count, *judged)
