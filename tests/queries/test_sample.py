"""Joint samples."""

import numpy as np
import pytest
import torch
from builders import chain
from oracle import (
    assert_frequencies,
    complete_model,
    enumerate_model,
)

import dbcg_torch as dbcg

NARROW = {"alpha": 2, "beta": 1, "gamma": 1}


@pytest.mark.parametrize("method", ["gibbs", "annealed"])
def test_sampled_joint_states_have_the_right_frequencies(seed, method):
    model = complete_model(seed, variables=5)
    options = {"method": method, "sweeps": 40, "chains": 32768, "seed": seed, **NARROW}
    truth, draws = enumerate_model(model), dbcg.sample(model, 8000, **options)
    assert draws.shape == (8000, 5)
    assert_frequencies(truth.frequencies(draws), truth.probabilities, len(draws))


def test_a_few_samples_of_long_chains_follow_their_transitions(engine, plans, seed):
    """The rows sum to 1, so each step is an independent draw from one of them."""
    rows = np.random.default_rng(seed).dirichlet([3] * 3, (2, 1, 3))
    model = chain(torch.zeros(4000, 3).double(), torch.from_numpy(rows).log())
    draws = dbcg.sample(model, 4, seed=seed).numpy()
    assert (plans[-1].plan.fused_draws >= 8) == (engine == "compiled")
    assert len(np.unique(draws.reshape(8, -1), axis=0)) == 8
    for row, state in np.ndindex(2, 3):
        following = draws[:, row, 1:][draws[:, row, :-1] == state]
        shares = np.bincount(following, minlength=3) / len(following)
        assert_frequencies(shares, rows[row, 0, state], len(following))
