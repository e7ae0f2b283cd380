"""The option `temperatures`, against enumeration at each of them."""

import json

import numpy as np
import pandas
import pytest
import torch
from builders import clinic, flat, randn
from oracle import (
    assert_frequencies,
    complete_model,
    enumerate_model,
    random_model,
    two_modes,
)

import dbcg_torch as dbcg
from dbcg_torch._sampling.annealed_sampler import policy
from dbcg_torch._sampling.annealing.path import StraightPath
from dbcg_torch._sampling.annealing.stops import cut_at_stops

TEMPERATURES = [1.5, 0.6, 4.0, 1.5, 1.0]  # in no order, and one of them twice
LIKELIHOODS = [0.1, 0.9]


def enumerated(model, temperature, observed=None):
    """With soft evidence on variable 0, which is not tempered."""
    factors = [dbcg.Factor(f.scope, f.log_values / temperature) for f in model.factors]
    soft = dbcg.Factor([0], np.log(LIKELIHOODS))
    return enumerate_model(dbcg.Model(model.cardinalities, [*factors, soft]), observed)


def with_triples(seed):
    """Collapsing the last three variables leaves pairs, whose tables tempering does not scale."""
    triples = [dbcg.Factor((v, v + 1, 6 + v), 2 * randn(seed + v, 2, 2, 2)) for v in range(3)]
    return dbcg.Model([2] * 9, [*complete_model(seed, 6).factors, *triples])


def test_exact_answers_have_a_first_axis_in_the_order_given(seed):
    model, rows = random_model(seed, most_states=2), [{}, {1: 0}, {2: 0}]
    evidence = [{0: LIKELIHOODS} | row for row in rows]
    result = dbcg.marginals(model, evidence, temperatures=TEMPERATURES, factor_marginals=True)
    log_z = dbcg.log_partition(model, evidence, temperatures=np.array(TEMPERATURES))
    pair = dbcg.joint(model, [3, 4], evidence, temperatures=TEMPERATURES)
    assert result.temperatures.tolist() == TEMPERATURES and result.trusted.shape == (5, 3)
    for at in np.ndindex(5, 3):
        truth = enumerated(model, TEMPERATURES[at[0]], rows[at[1]])
        np.testing.assert_allclose([result.log_z[at], log_z[at]], truth.log_z)
        np.testing.assert_allclose(result[0][at], truth.marginal(0))
        np.testing.assert_allclose(pair[at], truth.marginal(3, 4), atol=1e-12)
        table = truth.marginal(*model.factors[2].scope)
        np.testing.assert_allclose(result.factor_marginals[2][at], table, atol=1e-12)


def test_log_z_is_differentiable_in_tables_and_temperatures_beside_a_zero(seed):
    def log_z(table, temperatures):
        factors = [dbcg.Factor((0, 1), table), dbcg.Factor([1], [0, 1, -np.inf])]
        return dbcg.log_partition(dbcg.Model([2, 3], factors), temperatures=temperatures)

    given = randn(seed, 2, 2, 3), torch.tensor([0.5, 2, 1]).double()
    assert torch.autograd.gradcheck(log_z, [each.requires_grad_() for each in given])
    mapped = torch.func.vmap(log_z, (0, None), 1)(*given)
    torch.testing.assert_close(mapped, log_z(*given))


CASES = {
    "single sites": (lambda seed: complete_model(seed, strength=0.5), {"alpha": 0, "beta": 0}),
    "modes": (lambda _: two_modes(coupling=1.0), {"alpha": 0, "beta": 0}),
    "collapsed into pairs": (with_triples, {"alpha": 2, "beta": 0}),
    "zeros and blocks": (
        lambda seed: random_model(seed, 9, 30, most_states=2),
        {"alpha": 3, "beta": 1},
    ),
}


@pytest.mark.parametrize("selection", ["weights", "regions"])
@pytest.mark.parametrize("case", CASES)
def test_one_annealing_run_is_right_at_every_temperature(case, selection, seed, monkeypatch):
    monkeypatch.setattr(policy, "_NOISY_WEIGHTS", 0 if selection == "regions" else np.inf)
    model, rows = CASES[case][0](seed), [{}, {1: 0}]
    options = {"method": "annealed", "sweeps": 500, "chains": 2048, **CASES[case][1]}
    evidence = [{0: LIKELIHOODS} | row for row in rows]
    result = dbcg.marginals(model, evidence, temperatures=TEMPERATURES, seed=seed, **options)
    for at in np.ndindex(5, 2):
        truth = enumerated(model, TEMPERATURES[at[0]], rows[at[1]])
        for variable, name in enumerate(model.variables):  # chains count as a quarter of a draw
            assert_frequencies(result[name][at], truth.marginal(variable), 512)
        error = float(result.log_z_standard_error[at])
        assert error < 0.05 and abs(result.log_z[at] - truth.log_z) < 10 * error + 0.01
    assert torch.allclose(result.rounds[-1].marginals[0], result[0], atol=1e-5)


def test_annealing_sweeps_one_temperatures_chains_at_a_time(monkeypatch):
    widths, sweep = set(), StraightPath.sweep
    monkeypatch.setattr(
        StraightPath, "sweep", lambda *given: widths.add(given[1].shape[1]) or sweep(*given)
    )
    options = {"method": "annealed", "sweeps": 50, "chains": 32, "alpha": 0, "beta": 0}
    dbcg.marginals(complete_model(0), temperatures=TEMPERATURES, **options)
    assert widths == {32, 16 * len(TEMPERATURES)}  # the second is the check from the cold side


def test_steps_end_at_every_stop():
    steps = cut_at_stops([[0.1, 0.3], [0.4], [0.9, 1.0]], np.array([0.2, 0.5, 0.6, 1, 1]), 0)
    assert list(steps) == [
        *[(0, [0.1, 0.2]), (1, [0.3]), (1, [0.4]), (1, [0.5])],
        *[(2, [0.6]), (3, [0.9, 1.0]), (4, [1.0])],
    ]


@pytest.mark.parametrize("method", ["exact", "annealed", "dbcg"])
def test_samples_follow_each_temperature(method, seed):
    model = complete_model(seed, 4, strength=0.4)
    options = {"method": method, "sweeps": 200, "chains": 4096, "alpha": 0, "beta": 0}
    states = dbcg.sample(model, 4000, {0: LIKELIHOODS}, temperatures=[1, 9], seed=seed, **options)
    for draws, temperature in zip(states.unbind(1), [1, 9], strict=True):
        truth = enumerated(model, temperature)
        assert_frequencies(truth.frequencies(draws), truth.probabilities, 2000)


def test_pieces_keep_each_models_temperatures_together(seed):
    model = dbcg.ising(0.3 * randn(seed, 7, 10), 0.3, torch.combinations(torch.arange(5)))
    options = {"method": "annealed", "alpha": 0, "beta": 0, "chains": 512, "memory": "3MB"}
    exact = dbcg.marginals(model, temperatures=[1, 3, 2])
    result = dbcg.marginals(model, temperatures=[1, 3, 2], sweeps=100, seed=seed, **options)
    assert result.rounds[-1].marginals is None  # as in any batch that ran in pieces
    assert_frequencies(result[0], exact[0].numpy(), 512)


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    options = {"temperatures": TEMPERATURES, "sweeps": 200, "alpha": 0, "beta": 0, "seed": 1}
    whole = dbcg.Sampler(two_modes(), **options).run()
    for _ in range(4):  # these stop between temperatures
        dbcg.Sampler(two_modes(), checkpoint=tmp_path / "run", **options).step()
    resumed = dbcg.Sampler(two_modes(), checkpoint=tmp_path / "run", **options).run()
    assert torch.equal(flat(resumed), flat(whole)) and torch.equal(resumed.log_z, whole.log_z)
    with pytest.raises(dbcg.InputError, match="another model"):
        dbcg.Sampler(two_modes(), checkpoint=tmp_path / "run", **options | {"temperatures": [1]})


def test_impossible_rows_are_named_and_marked_without_their_temperatures():
    model, rows = clinic([[1, 0], [0.2, 0.8]]), [{}, {}, {"Ill": "no", "Test": "pos"}]
    with pytest.raises(dbcg.ImpossibleEvidenceError, match=r"in row 2 of the batch: [^;]*; imp"):
        dbcg.marginals(model, rows, temperatures=[1, 2])
    log_z = dbcg.log_partition(model, rows, temperatures=[1, 2], impossible="mark")
    assert log_z.isinf().tolist() == [[False, False, True]] * 2


def test_frames_and_files_name_the_temperatures(tmp_path):
    evidence = pandas.DataFrame({"Test": ["pos", None]}, index=["Ann", "Bo"])
    result = dbcg.marginals(clinic(), evidence, temperatures=[2, 1]).select(["Ill"])
    result.save(tmp_path / "r.csv"), result.save(tmp_path / "r.json")
    labels = [[2, "Ann"], [2, "Bo"], [1, "Ann"], [1, "Bo"]]
    for frame in (result.to_frame(), pandas.read_csv(tmp_path / "r.csv")):
        assert frame[["temperature", "batch"]].values[::2].tolist() == labels
        assert frame.probability.iloc[-1] == pytest.approx(0.01)
    saved = json.loads((tmp_path / "r.json").read_text())
    assert [[row["temperature"], row["batch"]] for row in saved] == labels


@pytest.mark.parametrize("wrong", [[], [0], [1, -1], [np.inf], [np.nan], 2.0, [[1.0]], "hot"])
def test_wrong_temperatures_are_refused(wrong):
    with pytest.raises(dbcg.InputError, match="temperatures must be"):
        dbcg.marginals(clinic(), temperatures=wrong)


def test_the_best_state_and_the_layer_take_none():
    with pytest.raises(dbcg.InputError, match="takes no temperatures"):
        dbcg.most_probable(clinic(), temperatures=[1, 2])
    with pytest.raises(dbcg.InputError, match="takes no temperatures"):
        dbcg.nn.LogPartition(temperatures=[1, 2])
