"""Models, evidence and options as users bring them."""

import math

import pytest
import torch
from oracle import from_tables, noisy_copy

import dbcg_torch as dbcg

EVERY_METHOD = pytest.mark.parametrize(
    "method", ["auto", "gibbs", "sbg", "sbcg", "dbcg", "annealed"]
)
SAME, DIFFERENT = [[1.0, 0.0], [0.0, 1.0]], [[0.0, 1.0], [1.0, 0.0]]


def test_the_textbook_posterior_is_exact_by_default():
    result = dbcg.marginals(noisy_copy(), {1: 1})
    assert result.exact and result[1].tolist() == [0, 1]
    assert float(result[0][1]) == pytest.approx(24 / 38)
    assert float(result.log_z) == pytest.approx(math.log(0.38))


def test_the_order_of_factors_and_scopes_does_not_matter():
    half = torch.tensor([[0.8, 0.2], [0.2, 0.8]]).double().log() / 2
    prior = torch.tensor([[0.7, 0.3], [0.7, 0.3]]).double().log()
    factors = [dbcg.Factor((1, 0), half), dbcg.Factor((1, 0), prior), dbcg.Factor((0, 1), half)]
    assert float(dbcg.marginals(dbcg.Model([2, 2], factors), {1: 1})[0][1]) == pytest.approx(
        24 / 38
    )


@EVERY_METHOD
def test_impossible_evidence_names_what_conflicts(method):
    model = from_tables([2] * 3, {(0, 1): SAME, (2,): [1, 1]}, variables=["A", "B", "C"])
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="impossible: A=0 together with B=1 has"):
        dbcg.marginals(model, {"A": 0, "B": 1, "C": 0}, method=method, sweeps=5)


@EVERY_METHOD
def test_a_contradiction_that_pruning_misses_is_found(method):
    odd_ring = from_tables([2] * 3, dict.fromkeys([(0, 1), (1, 2), (2, 0)], DIFFERENT))
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="the model is impossible"):
        dbcg.marginals(odd_ring, method=method, sweeps=5)


@EVERY_METHOD
def test_degenerate_models(engine, method):
    model = from_tables([3, 2, 1], {(0,): [0.0, 1e-9, 1.0], (): 5.0})
    result = dbcg.marginals(model, method=method, sweeps=20)
    assert result[0].tolist() == pytest.approx([0, 1e-9, 1], rel=1e-4, abs=0)
    assert (result[1].tolist(), result[2].tolist()) == ([0.5, 0.5], [1])
    observed = dbcg.marginals(model, {0: 2, 1: 0}, method=method, sweeps=20)
    assert observed.converged and observed[1].tolist() == [1, 0]
    if method in ("auto", "annealed"):
        assert (float(result.log_z), float(observed.log_z)) == pytest.approx(
            (math.log(10), math.log(5))
        )
    assert dbcg.sample(model, 2, {0: 2, 1: 0}, method=method, sweeps=5).tolist() == [[2, 0, 0]] * 2


def test_a_model_without_factors_is_uniform():
    assert dbcg.marginals(dbcg.Model([4], []))[0].tolist() == [0.25] * 4


def test_products_beyond_the_range_of_float64():
    factors = [dbcg.Factor((0,), [700.0, -700.0])] * 9 + [dbcg.Factor((1,), [-700.0, 700.0])] * 9
    model = dbcg.Model(
        [2, 2], [*factors, dbcg.Factor((0, 1), torch.tensor([[1.0, 0], [0, 3]]).double().log())]
    )
    assert dbcg.marginals(model)[1].tolist() == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("method", ["auto", "gibbs", "dbcg"])
def test_a_hub_of_very_high_degree(method):
    leaves = 3000
    edges = [(0, leaf) for leaf in range(1, leaves + 1)]
    copies = dbcg.FactorStack(edges, torch.tensor([[0.8, 0.2], [0.2, 0.8]]).double().log())
    model = dbcg.Model([2] * (leaves + 1), [dbcg.Factor((0,), [-math.inf, 0.0]), copies][::-1])
    assert float(dbcg.marginals(model, method=method, sweeps=2, chains=8)[7][1]) == pytest.approx(
        0.8, abs=1e-5
    )
    free = dbcg.marginals(dbcg.Model(model.cardinalities, [copies]), {1: 1})
    assert float(free[7][1]) == pytest.approx(0.68)


def test_a_factor_over_many_one_state_variables():
    table = torch.tensor([1.0, 3.0]).double().log().view([1] * 100 + [2])
    result = dbcg.marginals(dbcg.Model([1] * 100 + [2], [dbcg.Factor(range(101), table)]))
    assert result[100].tolist() == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize(
    ("scope", "values", "cause"),
    [
        ((0,), [-math.inf, -math.inf], "all zeros"),
        ((0,), torch.tensor([-1.0, 1.0]).log(), "NaN"),
        ((0,), [math.inf, 0.0], "infinite"),
        ((0,), [0.0, 0.0, 0.0], r"shape \(3,\)"),
        ((0, 0), torch.zeros(2, 2), "repeats"),
        ((0, 2), torch.zeros(2, 2), "variables are 0 to 1"),
        ((0,), torch.zeros(4, 2), "do not broadcast"),
    ],
)
def test_a_bad_factor_is_named(scope, values, cause):
    with pytest.raises(dbcg.InputError, match=f"factor 1.*{cause}"):
        dbcg.Model([2, 2], [dbcg.Factor((1,), torch.zeros(3, 2)), dbcg.Factor(scope, values)])


def test_a_table_that_turns_to_nan_in_training_is_caught():
    model = noisy_copy()
    model.factors[1].log_values[0, 0] = math.nan
    with pytest.raises(dbcg.InputError, match=r"factor 1 .* NaN"):
        dbcg.log_partition(model)


@pytest.mark.parametrize(
    ("evidence", "cause"),
    [
        ({"rian": "yes"}, "no variable 'rian'; valid names: 'rain', 'level'"),
        ({"rain": "Yes"}, "no state 'Yes'; valid names: 'no', 'yes'"),
        ({"rain": 2}, "no state at index 2"),
        ({"rain": -1}, "no state at index -1"),
        ({"rain": True}, "ambiguous"),
        ({"level": 0}, "ambiguous"),
        ({"rain": [0, 1]}, "ambiguous"),
        ({"rain": [0.5, -1.0]}, "negative"),
        ({"rain": [0.5, 0.2, 0.3]}, "each of its 2 states"),
        ({"rain": 0.5}, "a name or an index"),
        ("file.evid", "load_evidence"),
    ],
)
def test_bad_evidence_is_explained(evidence, cause):
    model = noisy_copy(variables=["rain", "level"], states=[["no", "yes"], ["1", "0"]])
    with pytest.raises(dbcg.InputError, match=cause):
        dbcg.marginals(model, evidence)


def test_a_misspelling_among_many_names_gets_the_nearest():
    model = dbcg.Model([2] * 21, [], variables=[*map(str, range(20)), "Pressure"])
    with pytest.raises(dbcg.InputError, match="nearest names: 'Pressure'"):
        dbcg.marginals(model)["presure"]


@pytest.mark.parametrize(
    "names", [("1", "0"), ("5", "4"), ("None", "NA"), ("<7.5", ">=7.5"), ("False", "True")]
)
def test_state_names_are_never_read_as_values(names):
    result = dbcg.marginals(noisy_copy(states=[names, names]), {1: names[1]})
    assert float(result[0][1]) == pytest.approx(24 / 38)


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


@pytest.mark.parametrize("method", ["auto", "gibbs", "annealed"])
@pytest.mark.parametrize(
    ("scopes", "tables"),
    [(torch.zeros(0, 2, dtype=int), torch.eye(3)), (torch.zeros(0, 2), torch.zeros(0, 3, 3))],
)
def test_a_stack_without_scopes_is_no_factor(method, scopes, tables):
    scores, empty = (
        torch.tensor([[1.0, 2, 5]]).log().requires_grad_(),
        dbcg.FactorStack(scopes, tables),
    )
    model = dbcg.Model(
        [3], [empty, dbcg.FactorStack([0], scores), dbcg.FactorStack([], torch.eye(3))]
    )
    result = dbcg.marginals(model, method=method, sweeps=5, factor_marginals=True)
    assert result[0].tolist() == pytest.approx([1 / 8, 2 / 8, 5 / 8])
    assert result.factor_marginals[0].shape == (0, 3, 3) and len(result.factor_marginals) == 3
    loss = dbcg.nn.LogPartition(method=method)(model) - model.log_score([2])
    assert torch.autograd.grad(loss, scores)[0][0].tolist() == pytest.approx([1 / 8, 2 / 8, -3 / 8])
    assert dbcg.marginals(dbcg.Model([3], [empty]))[0].tolist() == pytest.approx([1 / 3] * 3)


def test_new_values_are_read_and_a_new_scope_or_shape_is_refused():
    def model():
        return dbcg.Model([2, 2], [dbcg.Factor([0], [0.0, 1]), dbcg.FactorStack([0], [0.0, 1])])

    changed = model()
    changed.factors[0].log_values, changed.factors[0].scope = torch.tensor([1.0, 0]), (0,)
    assert dbcg.marginals(changed)[0].tolist() == pytest.approx([0.5, 0.5])
    for number, field, value in (
        (0, "log_values", torch.zeros(3, 2)),
        (0, "log_values", [0.0, 1]),
        (0, "scope", (1,)),
        (1, "scopes", torch.tensor([[1]])),
    ):
        setattr((changed := model()).factors[number], field, value)
        for query in (dbcg.log_partition, dbcg.nn.LogPartition(), lambda m: m.log_score([0, 0])):
            with pytest.raises(dbcg.InputError, match=f"factor {number} .* build a new Model"):
                query(changed)
