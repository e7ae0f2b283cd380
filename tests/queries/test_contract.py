"""Every query under every method: the same answer, the same members, and no silent option."""

import pickle
import warnings
from typing import get_args

import numpy as np
import pytest
from oracle import assert_frequencies, assert_marginals, enumerate_model, from_tables

import dbcg_torch as dbcg
from dbcg_torch._solving.methods.table import MethodName

METHODS = set(get_args(MethodName))
DRAWS = 2000  # as many independent ones are no better than any run below

# A weak chain of tables, on which every method is right and every chain mixes at once.
MODEL = from_tables(
    [2, 3, 2, 2],
    {
        (0,): [1, 2],
        (0, 1): [[3, 2, 2.5], [2, 3, 2.25]],
        (1, 2): [[2, 3.1], [3.5, 2.2], [2, 2.5]],
        (2, 3): [[2, 3], [3, 2]],
    },
)
EVIDENCE = {3: 1}
TRUTH = enumerate_model(MODEL, EVIDENCE)
RANKED = TRUTH.states[np.argsort(-TRUTH.probabilities)].tolist()


def assert_is_a_sibling(answer, method):
    assert answer.model is MODEL and isinstance(answer.exact, bool) and answer.seconds >= 0
    assert answer.method == ("exact" if method == "auto" else method)
    again = pickle.loads(pickle.dumps(answer))
    assert (again.method, again.exact) == (answer.method, answer.exact)
    assert again.model.cardinalities == MODEL.cardinalities


def marginals(**options):
    result = dbcg.marginals(MODEL, EVIDENCE, **options)
    assert_marginals(result, TRUTH, None if result.exact else DRAWS)
    assert result.standard_error[0].equal(result.standard_errors[0])
    assert all(each.standard_error == each.standard_errors for each in result.rounds)
    assert_is_a_sibling(result, options["method"])


def log_partition(**options):
    # The scores span under 2 nats, so Z's weights vary by less than their mean.
    found = dbcg.log_partition(MODEL, EVIDENCE, **options)
    assert float(found) == pytest.approx(TRUTH.log_z, abs=7 / 256**0.5)


def joint(**options):
    assert_frequencies(dbcg.joint(MODEL, [0, 2], EVIDENCE, **options), TRUTH.marginal(0, 2), DRAWS)


def sample(**options):
    draws = dbcg.sample(MODEL, 256, EVIDENCE, **options)
    assert_frequencies(TRUTH.frequencies(draws), TRUTH.probabilities, 256)


def expectation(**options):
    found = dbcg.expectation(MODEL, lambda states: states[..., 0] == 1, EVIDENCE, **options)
    assert_frequencies(found.mean[None], TRUTH.marginal(0)[1:], DRAWS)
    assert found.standard_errors.equal(found.standard_error) and not found.exact
    assert_is_a_sibling(found, options["method"])


def most_probable(**options):
    best = dbcg.most_probable(MODEL, EVIDENCE, **options)
    assert best.states.tolist() == RANKED[0]
    assert_is_a_sibling(best, options["method"])


def best_of_some(**options):
    best, table = dbcg.most_probable(MODEL, EVIDENCE, [0, 2], **options), TRUTH.marginal(0, 2)
    assert table[tuple(best.states.tolist())] == table.max()
    assert_is_a_sibling(best, options["method"])


def top_states(**options):
    found = dbcg.top_states(MODEL, 3, EVIDENCE, **options)
    assert [each.states.tolist() for each in found] == RANKED[:3]
    assert_is_a_sibling(found[-1], options["method"])


def inspect(**options):
    plan, method = dbcg.inspect(MODEL, EVIDENCE, **options), options["method"]
    assert ("pass messages" in str(plan)) == (plan.method == "bp") == (method == "bp")


TAKES = {
    marginals: METHODS,
    inspect: METHODS,
    log_partition: METHODS,
    joint: METHODS,
    sample: METHODS - {"bp"},
    expectation: METHODS - {"bp"},
    most_probable: {"auto", "exact", "annealed", "bp"},
    best_of_some: {"auto", "exact", "annealed", "bp"},
    top_states: {"auto", "exact", "annealed"},
}


@pytest.mark.parametrize("method", sorted(METHODS))
@pytest.mark.parametrize("query", TAKES)
def test_a_query_is_right_or_names_the_methods_that_it_takes(query, method, seed):
    options = {"method": method, "sweeps": 100, "seed": seed}
    if method in TAKES[query]:
        query(**options)
    else:
        with pytest.raises(dbcg.InputError, match="'annealed'"):
            query(**options)


@pytest.mark.parametrize("query", [log_partition, joint, sample, expectation])
def test_only_marginals_have_a_use_for_factor_marginals(query):
    with pytest.warns(UserWarning, match="ignores the option factor_marginals"):
        query(method="exact", sweeps=100, factor_marginals=True)


@pytest.mark.parametrize(
    ("method", "option"),
    [("exact", "chains"), ("bp", "alpha"), ("gibbs", "beta"), ("sbg", "gamma")],
)
def test_an_option_that_the_method_ignores_gets_a_warning(method, option):
    with pytest.warns(UserWarning, match=f"ignores the option {option} under method '{method}'"):
        marginals(method=method, sweeps=100, **{option: 8})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        marginals(method="auto", **{option: 8})
