"""Bad options."""

import math

import pytest
from oracle import noisy_copy

import dbcg_torch as dbcg


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "magic"}, "must be one of"),
        ({"time": math.nan}, "positive"),
        ({"time": 1, "sweeps": 1}, "not both"),
        ({"chains": 0}, "chains must be"),
        ({"alpha": -1}, "alpha must be"),
        ({"memory": "lots"}, "such as 500MB"),
        ({"device": "abacus"}, "cannot use device 'abacus'"),
        ({"sweps": 1}, "nearest is 'sweeps'"),
    ],
)
def test_a_bad_option_is_explained(options, cause):
    with pytest.raises(dbcg.InputError, match=cause):
        dbcg.marginals(noisy_copy(), **options)
