"""What `control.solve` returns."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp.data.empty import empty_like, none_if_empty
from jaxqp.data.problem import Names
from jaxqp.data.solution import Solution, count_statuses

_STEPWISE_VECTORS = ("x", "y", "z", "z_box", "violation")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """The result of `control.solve`, as a pytree. In a batch, each field has the batch axes first.

    >>> import jaxqp
    >>> plan = jaxqp.control.solve([[1]], [[1]], 1, 1, [3], horizon=2, u_lb=-1)
    >>> plan.shifted().states[:, 0].round(4).tolist()
    [2.0, 1.0, 1.0]

    Attributes:
        states: x₀ … x_N, of shape (horizon + 1, nx).
        inputs: u₀ … u_N₋₁, of shape (horizon, nu).
        violation: By how much each row is violated under `elastic`, of shape (horizon, rows).
        x_violation: By how much x₁ … x_N are outside their limits under `x_elastic`.
        solution: The `Solution` of the QP, whose variables are u₀, x₁, u₁, x₂ and so on. Each of
            its vectors can be reshaped to have a row for each step.
    """

    states: Array
    inputs: Array
    violation: Array
    x_violation: Array
    solution: Solution

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[()]]:
        """As in a `Solution`, an array with no entries is no leaf."""
        names, key = (field.name for field in dataclasses.fields(self)), jax.tree_util.GetAttrKey
        return [(key(name), none_if_empty(getattr(self, name))) for name in names], ()

    @classmethod
    def tree_unflatten(cls, _: tuple[()], children: Iterable[Any]) -> "Plan":
        states, inputs, *violations, solution = children
        rows, limits = (empty_like(inputs) if part is None else part for part in violations)
        return cls(
            states=states, inputs=inputs, violation=rows, x_violation=limits, solution=solution
        )

    @property
    def status(self) -> Array:
        """A `jaxqp.Status`, as an integer array."""
        return self.solution.status

    @property
    def solved(self) -> Array:
        """Whether `status` is `Status.SOLVED`."""
        return self.solution.solved

    @property
    def objective(self) -> Array:
        """The whole cost, with that of the initial state and any elastic penalty."""
        return self.solution.objective

    def shifted(self) -> "Plan":
        """The plan one step later, as the warm start of the next solve in a closed loop.

        States, inputs and multipliers move on by one step, and with them the set of active limits.
        The last step is repeated. The status, the objective and the seed stay as they are.
        """
        return _shift(self)

    def __repr__(self) -> str:
        if count_statuses(self.solution) is None:
            return f"Plan(states={self.states!r}, inputs={self.inputs!r}, ...)"
        shapes = f"states of shape {np.shape(self.states)}, inputs of shape {np.shape(self.inputs)}"
        return f"Plan({shapes})\n{self.solution.with_names(self._names())!r}"

    def _names(self) -> Names:
        """The QP's variables and rows in the terms of the control problem."""
        (horizon, nu), nx = np.shape(self.inputs)[-2:], np.shape(self.states)[-1]
        rows = np.shape(self.violation)[-1]
        soft_rows = np.shape(self.solution.z)[-1] // horizon - rows

        def stepwise(*parts: tuple[str, int, int]) -> tuple[str, ...]:
            return tuple(
                f"{name}[{step + first}, {index}]"
                for step in range(horizon)
                for name, first, size in parts
                for index in range(size)
            )

        return Names(
            variables=stepwise(("inputs", 0, nu), ("states", 1, nx)),
            inequalities=stepwise(("rows", 0, rows), ("states", 1, soft_rows)),
            equalities=stepwise(("dynamics", 0, nx)),
        )


@jax.jit
def _shift(plan: Plan) -> Plan:
    horizon = plan.inputs.shape[-2]

    def later(array: Array) -> Array:
        if array.shape[-2] == 1:
            return array
        return jnp.concatenate([array[..., 1:, :], array[..., -1:, :]], axis=-2)

    def later_vector(vector: Array) -> Array:
        stepwise = vector.reshape(*vector.shape[:-1], horizon, vector.shape[-1] // horizon)
        return later(stepwise).reshape(vector.shape)

    vectors: dict[str, Any] = {
        name: later_vector(getattr(plan.solution, name)) for name in _STEPWISE_VECTORS
    }
    return Plan(
        states=later(plan.states),
        inputs=later(plan.inputs),
        violation=later(plan.violation),
        x_violation=later(plan.x_violation),
        solution=dataclasses.replace(plan.solution, **vectors),
    )


# So that a function that takes or returns a `Plan` can be serialized.
jax.export.register_pytree_node_serialization(
    Plan,
    serialized_name="jaxqp.control.Plan",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)
