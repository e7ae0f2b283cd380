"""Joint samples."""

import pytest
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
