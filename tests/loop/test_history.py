import jax
import numpy as np
import pytest
from checks import member, random_batch

import jaxqp


@pytest.mark.both_routes
def test_each_member_has_one_entry_for_each_of_its_iterations():
    data = random_batch(70, 5, 9, 1)
    batch = jax.vmap(lambda arrays: jaxqp.solve(**arrays, history=True, max_iter=20))(data)
    assert len(set(batch.iterations.tolist())) > 1
    for k in range(70):
        problem, solution = member(data, k), member(batch, k)
        history, count = solution.history, solution.iterations + 1
        assert np.isfinite(history.gap).tolist() == [True] * count + [False] * (21 - count)
        # A crossover is one entry, however often it factors.
        assert 0 <= solution.factorizations - history.factored.sum() <= solution.inner_iterations
        assert (history.updated != history.factored)[1:count].all()
        lengths = np.concatenate([history.primal_step[1:count], history.dual_step[1:count]])
        assert ((lengths > 0) & (lengths <= 1)).all()
        x = history.x[:count]
        costs = np.einsum("ki,ij,kj->k", x, problem["P"], x) / 2 + x @ problem["q"]
        np.testing.assert_allclose(history.objective[:count], costs, atol=1e-10)
        np.testing.assert_allclose(x[-1], solution.x, atol=1e-6)
        assert history.finishing[count - 1] and history.mu[count - 1] == 0


def test_verbose_prints_a_row_for_each_iteration(capsys):
    solution = jaxqp.solve(**member(random_batch(1, 5, 9, 1), 0), verbose=True)
    jax.effects_barrier()
    text = capsys.readouterr().out
    firsts = [line.split()[0] for line in text.splitlines() if line.strip()]
    assert [int(word) for word in firsts if word.isdigit()] == [*range(solution.iterations + 1)]
    assert "SOLVED" in text
    assert solution.history is None
