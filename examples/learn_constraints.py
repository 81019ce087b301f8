"""Learn a feasible region from solved examples.

Each example is a point and its projection onto a hidden polygon. The model is the same projection
onto {x : Gx ≤ h}, and training moves G and h until the projections agree.

Run it with `python examples/learn_constraints.py`.
"""

import jax
import jax.numpy as jnp
import optax

import jaxqp

SIDES = 5
EXAMPLES = 128
STEPS = 400


def polygon(angles, distances):
    """The rows G and limits h of a polygon with sides at these angles and distances."""
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1), distances


def project(region, points, gradient_smoothing=None):
    def nearest(point):
        return jaxqp.solve(1.0, -point, *region, gradient_smoothing=gradient_smoothing).x

    return jax.vmap(nearest)(points)


def train(region, points, targets):
    """The trained region, and the loss at each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))
    # A side that no example touches has a zero exact gradient. Smoothing gives it one, and fades
    # so that training ends on the exact gradient.
    smoothings = jnp.geomspace(1.0, 1e-4, STEPS)

    def loss(region, smoothing):
        return jnp.mean((project(region, points, smoothing) - targets) ** 2)

    def step(carry, smoothing):
        region, state = carry
        value, gradient = jax.value_and_grad(loss)(region, smoothing)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(region, updates), state), value

    (region, _), losses = jax.lax.scan(step, (region, optimizer.init(region)), smoothings)
    return region, losses


def distance(region, truth):
    """The largest error in any side, each scaled to a unit normal and matched to the nearest."""
    learned, hidden = (
        jnp.column_stack([G, h]) / jnp.linalg.norm(G, axis=1, keepdims=True)
        for G, h in (region, truth)
    )
    return jnp.abs(learned[:, None] - hidden[None]).max(axis=2).min(axis=0).max()


def main():
    turn_key, distance_key, point_key = jax.random.split(jax.random.key(0), 3)
    regular = jnp.linspace(0, 2 * jnp.pi, SIDES, endpoint=False)
    truth = polygon(
        regular + jax.random.uniform(turn_key, (SIDES,), minval=-0.4, maxval=0.4),
        jax.random.uniform(distance_key, (SIDES,), minval=0.8, maxval=1.3),
    )
    points = 2 * jax.random.normal(point_key, (EXAMPLES, 2))

    start = polygon(regular, 3 * jnp.ones(SIDES))
    learned, losses = train(start, points, project(truth, points))
    errors = distance(start, truth), distance(learned, truth)
    print(f"loss: {losses[0]:.1e} -> {losses[-1]:.1e}")
    print(f"largest error in a side: {errors[0]:.1e} -> {errors[1]:.1e}")
    return losses, errors


if __name__ == "__main__":
    main()
