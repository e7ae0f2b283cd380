"""A partition of the user's own."""

import pytest
from oracle import (
    assert_marginals,
    complete_model,
    enumerate_model,
)

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass


def test_a_user_partition_is_followed(seed):
    model, partition = complete_model(seed, variables=6), dbcg.Partition([0], [[1, 2], [3], [4, 5]])
    result = dbcg.marginals(model, partition=partition, sweeps=40, chains=8192, seed=seed)
    assert result.rounds[-1].partition == (("0",), (("1", "2"), ("3",), ("4", "5")))
    assert_marginals(result, enumerate_model(model), result.chains)


@pytest.mark.parametrize(
    ("partition", "options", "cause"),
    [
        (([0], [[1, 2]]), {}, "leaves out '3'"),
        (([0], [[0, 1, 2, 3]]), {}, "'0' more than once"),
        (([0], [[1, 2, 3, 9]]), {}, "no variable at index 9"),
        (([0], [[1], [2], [3]]), {"alpha": 1}, "wider than alpha = 1"),
        (([], [[0, 1, 2, 3]]), {"beta": 1}, "wider than beta = 1"),
        (([0], [[1], [2], [3]]), {"gamma": 0}, "more than gamma = 0"),
        (([], [[0, 1, 2, 3]]), {"method": "gibbs"}, "takes no partition"),
    ],
)
def test_a_bad_partition_is_refused(partition, options, cause):
    with pytest.raises(dbcg.InputError, match=cause):
        dbcg.marginals(spin_glass(2, 1.0), partition=partition, sweeps=5, **options)
