"""Tune the cost of a model-predictive controller through its closed loop.

A cart with a limited force is steered to the origin. Runs of a controller with hidden weights on
position and speed are recorded, and training recovers the weights from those runs alone.

Run it with `python examples/tune_controller.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxqp

HORIZON = 6  # steps that the controller plans
DURATION = 15  # steps in a run
RUNS = 8
STEPS = 200
TIME_STEP = 0.25
MAX_FORCE = 1.0

DYNAMICS = np.array([[1, TIME_STEP], [0, 1]])
PUSH = np.array([[TIME_STEP**2 / 2], [TIME_STEP]])


def run(weights, start):
    """The states that the controller with these weights passes through."""

    def step(state, _):
        plan = jaxqp.control.solve(
            DYNAMICS, PUSH, weights, 1.0, state, horizon=HORIZON, u_lb=-MAX_FORCE, u_ub=MAX_FORCE
        )
        state = DYNAMICS @ state + PUSH @ plan.inputs[0]
        return state, state

    return jax.lax.scan(step, start, length=DURATION)[1]


run_all = jax.vmap(run, in_axes=(None, 0))


def train(weights, starts, recorded):
    """The trained weights, and the loss at each step. Their logarithm keeps them positive."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, STEPS), b2=0.9)

    def loss(logs):
        return jnp.mean((run_all(jnp.exp(logs), starts) - recorded) ** 2)

    def step(carry, _):
        logs, state = carry
        value, gradient = jax.value_and_grad(loss)(logs)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(logs, updates), state), value

    logs = jnp.log(weights)
    (logs, _), losses = jax.lax.scan(step, (logs, optimizer.init(logs)), length=STEPS)
    return jnp.exp(logs), losses


def main():
    truth, first_guess = jnp.array([8.0, 2.0]), jnp.array([0.5, 5.0])
    starts = jax.random.normal(jax.random.key(0), (RUNS, 2))
    learned, losses = train(first_guess, starts, run_all(truth, starts))
    print(f"loss: {losses[0]:.1e} -> {losses[-1]:.1e}")
    print(f"weights: {first_guess} -> {learned.round(3)}; hidden: {truth}")
    return losses, [jnp.abs(weights / truth - 1).max() for weights in (first_guess, learned)]


if __name__ == "__main__":
    main()
