"""Train a forecast for the decisions that it leads to, through a linear program.

Each day, projects compete for a limited budget. Their returns are not known in advance, so a linear
model forecasts them from the day's features, and an LP spends the budget on that forecast. Training
maximizes the true return of those decisions. Regret is the share of the best return that they miss.

An LP's solution is a vertex, whose derivative in the forecast is zero, so training needs smoothing.
κ has the units of the objective. Too little leaves nearly all gradients zero, and too much blurs
the decisions that are being trained. To choose it, try powers of ten around the return of one
project, all in one `vmap`, and keep the one whose exact decisions do best on held-out days.

Run it with `python examples/learn_decisions.py`.
"""

import jax
import jax.numpy as jnp
import optax

import jaxqp

PROJECTS, FEATURES = 12, 5
DAYS = 96  # for training, and as many again are held out
STEPS = 60
PRICES = jnp.linspace(0.5, 1.5, PROJECTS)
BUDGET = 3.3
SMOOTHINGS = jnp.array([0, 1e-4, 1e-3, 1e-2, 1e-1, 1, 10, 100])


def earned(forecasts, returns, smoothing=0.0):
    """The mean true return of spending the budget on what is forecast to pay best."""
    shares = jaxqp.solve(None, -forecasts, PRICES, BUDGET, lb=0, ub=1, smoothing=smoothing).x
    return jnp.mean(jnp.sum(shares * returns, axis=1))


def forecast(model, features):
    """The forecasts have a fixed size, or the model could undo the smoothing by scaling them up."""
    raw = features @ model["weights"] + model["bias"][None]
    return raw / jnp.sqrt(jnp.mean(raw**2, axis=1, keepdims=True))


def train(model, features, returns, smoothing):
    optimizer = optax.adam(0.05)

    def loss(model):
        return -earned(forecast(model, features), returns, smoothing)

    def step(carry, _):
        model, state = carry
        updates, state = optimizer.update(jax.grad(loss)(model), state)
        return (optax.apply_updates(model, updates), state), None

    return jax.lax.scan(step, (model, optimizer.init(model)), length=STEPS)[0][0]


def main():
    feature_key, truth_key, model_key = jax.random.split(jax.random.key(0), 3)
    features = jax.random.normal(feature_key, (2, DAYS, FEATURES))
    returns = jnp.exp(0.3 * features @ jax.random.normal(truth_key, (FEATURES, PROJECTS)))
    weights = 0.3 * jax.random.normal(model_key, (FEATURES, PROJECTS))
    untrained = {"weights": weights, "bias": jnp.ones(PROJECTS)}

    def held_out_regret(smoothing):
        model = train(untrained, features[0], returns[0], smoothing)
        return 1 - earned(forecast(model, features[1]), returns[1]) / earned(returns[1], returns[1])

    regrets = jax.jit(jax.vmap(held_out_regret))(SMOOTHINGS)
    for smoothing, regret in zip(SMOOTHINGS, regrets, strict=True):
        print(f"smoothing {smoothing:<6g} regret {regret:5.1%}")
    print(f"chosen: {SMOOTHINGS[regrets.argmin()]:g}")
    return regrets


if __name__ == "__main__":
    main()
