"""Means of functions, against enumeration."""

import itertools
import json
import pickle

import numpy as np
import pandas
import pytest
import torch
from builders import clinic, randn, three_nodes
from oracle import (
    assert_frequencies,
    complete_model,
    enumerate_model,
    random_model,
    tolerance,
    two_modes,
)

import dbcg_torch as dbcg
from dbcg_torch._runtime.clock import Clock
from dbcg_torch._sampling.estimates.moments import MomentSums, merged_moments
from dbcg_torch._sampling.estimates.observer import Observer

CHEAP = {"method": "annealed", "alpha": 0, "beta": 0}
ROUTES = {
    "exact": {},
    "annealed": CHEAP,
    "collapsed": {"method": "annealed", "alpha": 2, "beta": 1},
    "solved": {"method": "annealed"},
    "gibbs": {"method": "gibbs"},
    "dbcg": {"method": "dbcg", "alpha": 2, "beta": 1},
}


def agreements(states):
    """In [0, 1], as the tolerances need, and over variables that share no factor too."""
    return states[..., :, None] == states[..., None, :]


def exact_mean(truth, function):
    return np.tensordot(truth.probabilities, function(torch.from_numpy(truth.states)).double(), 1)


@pytest.mark.parametrize("route", ROUTES)
def test_means_are_right_for_each_row_of_evidence(route, engine, seed):
    model, rows = random_model(seed), [{}, {1: 0}, {2: 1, 3: 0}]
    options = {"sweeps": 100, "chains": 1024, "seed": seed, **ROUTES[route]}
    found = dbcg.expectation(model, agreements, rows, **options)
    assert found.mean.shape == found.standard_error.shape == (3, 7, 7)
    for row, evidence in enumerate(rows):
        truth = enumerate_model(model, evidence)
        draws = found.draws if route == "exact" else 1024
        assert_frequencies(found.mean[row], exact_mean(truth, agreements), draws)
        if route == "exact":
            assert found.log_z[row] == pytest.approx(truth.log_z) and found.converged
            assert found.draws == 100 * 1024 and not found.log_z_standard_error.any()


def test_the_function_sees_variables_that_are_drawn_forwards(seed):
    model = three_nodes()
    found = dbcg.expectation(model, agreements, {"A": "1"}, sweeps=50, chains=1024, **CHEAP)
    assert_frequencies(found.mean, exact_mean(enumerate_model(model, {1: 0}), agreements), 1024)


@pytest.mark.parametrize("route", ["exact", "annealed"])
def test_the_function_sees_the_whole_batch_with_temperatures_first(route, seed):
    fields, temperatures = randn(seed, 4, 1), torch.tensor([2.0, 0.5, 1.0])
    model = dbcg.ising(0.0, fields.expand(4, 5), torch.combinations(torch.arange(5)))
    places = torch.arange(12).view(3, 4)
    options = {"sweeps": 60, "chains": 512, "seed": seed, **ROUTES[route]}
    found = dbcg.expectation(
        model, lambda s: s[..., 0] + 10 * places, temperatures=temperatures, **options
    )
    truth = torch.sigmoid(2 * fields.T / temperatures[:, None])
    assert_frequencies(found.mean - 10 * places, truth.numpy(), 512)


@pytest.mark.parametrize("route", ["exact", "annealed", "gibbs"])
def test_errors_of_means_and_of_what_is_derived_are_neither_narrow_nor_inflated(route, seed):
    couplings = 0.3 * randn(seed, 15)
    model = dbcg.ising(couplings.expand(300, -1), 0.2, torch.combinations(torch.arange(6)))
    states = torch.cartesian_prod(*[torch.arange(2)] * 6)

    def moments(states):  # far from 0, so that the variance needs their correlation
        return (100 + model.log_score(states))[..., None] ** torch.tensor([1, 2])

    def variance(means):
        return means[..., 1] - means[..., 0] ** 2

    weights = model.log_score(states[:, None]).softmax(0)[..., None]
    truth = (weights * moments(states[:, None])).sum(0)
    found = dbcg.expectation(model, moments, sweeps=200, chains=128, seed=seed, **ROUTES[route])
    for each, exact in ((found, truth), (found.derive(variance), variance(truth))):
        # The root mean square of 300 scores, widened to Student's variance, is 1 ± 0.05.
        assert 0.7 < ((each.mean - exact) / each.standard_error).square().mean().sqrt() < 1.3
    assert found.trusted.double().mean() > 0.9


def test_deriving_over_the_batch_keeps_the_axes_that_are_left(seed):
    model = dbcg.ising(torch.tensor([[0.02], [3.0]]), edges=torch.combinations(torch.arange(8)))
    options = {"temperatures": [1, 200, 300], "method": "gibbs", "sweeps": 200, "seed": seed}
    found = dbcg.expectation(model, lambda states: states[..., 0], **options)
    assert found.trusted.tolist() == [[True, False], [True, True], [True, True]]
    averaged = found.derive(lambda means: means.mean(1))
    assert averaged.trusted.tolist() == [False, True, True] and not averaged.converged
    assert [*averaged.to_frame()] == ["temperature", "mean", "standard_error", "trusted"]
    torch.testing.assert_close(
        found.derive(lambda m: -2 * m).standard_error, 2 * found.standard_error
    )
    assert averaged.derive(torch.sum).temperatures is None


def test_a_derived_value_is_never_nan():
    found = dbcg.expectation(clinic(), lambda states: states[..., 1], sweeps=100, seed=0)
    with pytest.raises(dbcg.InputError, match="is nan"):
        found.derive(lambda mean: (-mean).sqrt())
    with pytest.warns(dbcg.ConvergenceWarning, match="not finite within"):
        edge = found.derive(lambda mean: (mean - found.mean).sqrt())
    assert not edge.converged and edge.standard_error == torch.inf


def test_the_verdict_sees_chains_that_differ_in_the_functions_value_alone(seed):
    def by_position(states):
        return torch.arange(len(states)) * 2 // len(states)

    model, options = complete_model(seed, strength=0.1), {"sweeps": 200, "method": "gibbs"}
    assert dbcg.expectation(model, agreements, seed=seed, **options).converged
    assert "on the function's value" in dbcg.expectation(model, by_position, **options).warning


def test_a_value_that_a_few_draws_carry_is_not_trusted(seed):
    coins = dbcg.Model([2] * 60, [])
    weights = 2.0 ** torch.arange(60).double() / 2**60

    def spiked(states):  # one draw is huge, and no draw meets the second event
        uniform = states.double() @ weights
        return torch.stack([(uniform == uniform.max()) * 1e9 + uniform, uniform < 1e-12], -1)

    found = dbcg.expectation(coins, spiked, sweeps=20, seed=seed)
    assert "a few draws carry" in found.warning
    assert found.mean[1] == 0 and found.standard_error[1] >= 1 / found.draws


@pytest.mark.parametrize("route", ["exact", "annealed"])
def test_tolerance_is_on_the_functions_mean(route, seed):
    model, options = complete_model(seed, strength=0.1), {"sweeps": 10**5, **ROUTES[route]}
    found = dbcg.expectation(model, lambda s: 100 * s[..., 0], tolerance=0.5, seed=seed, **options)
    assert found.converged and found.standard_error <= 0.5 and found.draws < 10**6


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda states: states.sum(), r"returned shape \(\)"),
        (lambda states: states.sum(0), r"returned shape \(3, 2\) for states of shape \(4, 3, 2\)"),
        (lambda states: states[:, 0], "must keep the axes"),
        (lambda states: states[..., :0], "must keep the axes"),
        (lambda states: (states - 5.0).log(), "returned NaN"),
        (lambda states: 1 / (0.0 * states), "infinite"),
        (lambda states: None, "must be a tensor"),
        (lambda states: states * 1j, "real numbers"),
        ("energy", "expected a function"),
    ],
)
def test_a_wrong_function_fails_before_any_method_starts(function, message, monkeypatch):
    monkeypatch.setattr("dbcg_torch._queries.expectation.solve", None)
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.expectation(clinic(), function, [{}] * 3)


def test_values_at_impossible_states_do_not_matter(seed):
    model = random_model(seed, zeros=0.9)
    assert dbcg.expectation(model, model.log_score, sweeps=10).mean.isfinite()


def test_sums_too_large_for_the_memory_are_refused():
    with pytest.raises(dbcg.BudgetError, match=r"values of shape \(1000,\)"):
        dbcg.expectation(clinic(), lambda s: torch.zeros(len(s), 1000), memory="1MB")


def test_a_slow_function_sees_as_many_chains_as_the_time_allows(monkeypatch):
    now, seen = [0.0], []
    monkeypatch.setattr("time.monotonic", lambda: now[0])

    def slow(states, _):
        now[0] += 0.01 * states.shape[2]
        seen.extend(states[0, 0].tolist())
        return states.permute(2, 1, 0).double()

    clock, chains = Clock(100, None, lambda: None), torch.arange(400).view(1, 1, 4, 100)
    observer = Observer(slow, 1, 1, clock)
    with clock.running():
        for turn in range(1, 4):
            observer.observe(chains, 1.0, MomentSums(4), None)
            assert turn <= now[0] <= 1.1 * turn
    assert len(set(seen)) == len(seen)  # each took its turn


def test_streamed_moments_are_those_of_all_the_values(seed):
    values, parts = 1e9 + randn(seed, 4, 30, 2, 3), []
    for some in values.split([7, 23], 1):
        sums = MomentSums(4)
        sums.add(some[:1], 0), sums.add(some[1:], 1)
        parts.append(sums.moments())
    draws, means, variances, least, most = merged_moments(parts)
    assert draws == 30 and least.equal(values.amin((0, 1))) and most.equal(values.amax((0, 1)))
    torch.testing.assert_close(means - 1e9, (values - 1e9).mean(1).movedim(0, 1), atol=1e-6, rtol=0)
    torch.testing.assert_close(variances, values.var(1, correction=0).mean(0), atol=1e-5, rtol=0)


@pytest.mark.parametrize("route", ["exact", "annealed"])
def test_ctrl_c_returns_the_estimate_so_far(route, ctrl_c):
    calls = itertools.count()

    def interrupting(states):
        if next(calls) == 5:
            ctrl_c()
        return states[..., 0]

    found = dbcg.expectation(two_modes(), interrupting, sweeps=10**9, **ROUTES[route])
    assert 0 <= found.mean <= 1 and found.draws < 10**7


def test_a_checkpoint_resumes_the_same_function_alone(tmp_path):
    class Stop(Exception):
        pass

    def stop(sampler):
        if len(sampler.result().rounds) == 7:
            raise Stop

    options = {"temperatures": [3, 2], "sweeps": 200, "seed": 1, **CHEAP}
    whole = dbcg.expectation(two_modes(), agreements, **options)
    options["checkpoint"] = tmp_path / "run"
    with pytest.raises(Stop):
        dbcg.expectation(two_modes(), agreements, callback=stop, **options)
    resumed = dbcg.expectation(two_modes(), agreements, **options)
    assert resumed.mean.equal(whole.mean) and resumed.standard_error.equal(whole.standard_error)
    with pytest.raises(dbcg.InputError, match="another function"):
        dbcg.expectation(two_modes(), lambda states: ~agreements(states), **options)
    with pytest.raises(dbcg.InputError, match="another function"):
        dbcg.marginals(two_modes(), **options)


def test_auto_saves_a_checkpoint_even_where_it_could_draw_exactly(tmp_path):
    dbcg.expectation(clinic(), agreements, sweeps=20, checkpoint=tmp_path / "run")
    assert (tmp_path / "run").exists()


def test_impossible_rows_raise_or_are_marked(tmp_path):
    model, rows = clinic([[1, 0], [0.2, 0.8]]), [{}, {"Ill": "no", "Test": "pos"}]
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 1"):
        dbcg.expectation(model, agreements, rows, sweeps=10)
    found = dbcg.expectation(model, lambda s: s[..., 0] + 1, rows, sweeps=10, impossible="mark")
    assert found.impossible.tolist() == [False, True] and found.derive(torch.log).mean[1] == 0
    found.save(tmp_path / "means.json")
    assert json.loads((tmp_path / "means.json").read_text())[1]["log_z"] is None


def test_frames_files_and_pickles_hold_the_means(tmp_path):
    evidence = pandas.DataFrame({"Test": ["pos", None]}, index=["=Ann", "<Bo>"])
    found = dbcg.expectation(clinic(), lambda s: s, evidence, temperatures=[2, 1], sweeps=10)
    for name in ("means.csv", "means.json", "means.txt"):
        found.save(tmp_path / name)
    frame, read = found.to_frame(), pandas.read_csv(tmp_path / "means.csv")
    assert [*frame][:6] == ["temperature", "batch", "output", "mean", "standard_error", "trusted"]
    assert [*read] == [*frame] and read.batch[0] == "'=Ann" and frame.index[2] == "<Bo>"
    np.testing.assert_allclose([frame["mean"], read["mean"]], [found.mean.flatten()] * 2)
    last = json.loads((tmp_path / "means.json").read_text())[3]
    assert (last["temperature"], last["batch"]) == (1, "<Bo>")
    assert last["mean"] == found.mean[1, 1].tolist()
    assert (tmp_path / "means.txt").read_text() == f"{found!r}\n"
    assert "&lt;Bo&gt;" in found._repr_html_()
    assert pickle.loads(pickle.dumps(found)).derive(torch.exp).mean.equal(found.mean.exp())
    with pytest.raises(dbcg.InputError, match="format must be"):
        found.save(tmp_path / "means.mar")


@pytest.mark.parametrize("route", ["exact", "annealed"])
def test_a_marked_rows_function_may_be_infinite(route):
    tables = torch.tensor([[[1.0, 1], [0, 0]], [[2, 2], [2, 2]]]).log()
    model, options = dbcg.Model([2, 2], [dbcg.Factor((0, 1), tables)]), ROUTES[route]
    found = dbcg.expectation(
        model, model.log_score, {0: 1}, impossible="mark", sweeps=20, **options
    )
    assert found.impossible.tolist() == [True, False]
    assert found.mean.tolist() == pytest.approx([0, np.log(2)])


def powers(values):
    return torch.stack([values, values**2], -1)


def variance_of(means):
    return means[..., 1] - means[..., 0] ** 2


@pytest.mark.parametrize("offset", [3000, 10_000, 50_000])
def test_a_variance_keeps_its_digits_beside_a_large_mean(offset, seed):
    model = dbcg.Model([2], [dbcg.Factor([0], torch.tensor([0.98, 0.02]).log())])
    options = {"sweeps": 1000, "seed": seed}
    whole, rounded = (
        dbcg.expectation(model, lambda s, zero=zero: powers(zero + s[..., 0]), **options)
        for zero in (offset, float(offset))
    )
    variance = whole.derive(variance_of)
    assert variance.mean.dtype == torch.float32 and 1e-4 < variance.standard_error < 1e-3
    assert abs(variance.mean - 0.0196) < tolerance(0.02, whole.draws)
    variance = rounded.derive(variance_of)  # whose function has lost the digits itself
    assert abs(variance.mean - 0.0196) < 7 * variance.standard_error


@pytest.mark.parametrize("route", ["exact", "annealed"])
def test_the_error_allows_for_excited_states_that_no_draw_met(route, seed):
    model = dbcg.ising(0.9, 0.01, torch.combinations(torch.arange(8)))
    scores = model.log_score(torch.cartesian_prod(*[torch.arange(2)] * 8))
    truth, options = variance_of(scores.softmax(0) @ powers(scores)), ROUTES[route]
    found = dbcg.expectation(
        model, lambda s: powers(model.log_score(s)), sweeps=100, seed=seed, **options
    )
    variance = found.derive(variance_of)
    assert abs(variance.mean - truth) < 3 * variance.standard_error


def test_the_allowances_of_unseen_events_do_not_cancel(seed):
    def alike(states):
        return torch.stack([(states == 0).all(-1), (states == 1).all(-1)], -1)

    found = dbcg.expectation(dbcg.Model([2] * 60, []), alike, sweeps=10, seed=seed)
    assert found.derive(lambda m: m[0] - m[1]).standard_error >= found.standard_error.max() > 0


def test_a_formula_may_hold_tensors_of_the_means_dtype(seed):
    found = dbcg.expectation(dbcg.ising(torch.zeros(2, 2)), torch.clone, sweeps=10, seed=seed)
    torch.testing.assert_close(found.derive(lambda m: m @ torch.ones(2)).mean, found.mean.sum())


def test_only_what_depends_on_a_marked_row_is_marked():
    model, rows = clinic([[1, 0], [0.2, 0.8]]), [{}, {"Ill": "no", "Test": "pos"}]
    found = dbcg.expectation(model, lambda s: s + 1, rows, sweeps=10, impossible="mark")
    first, turned = found.derive(lambda m: m[0]), found.derive(torch.t)
    assert first.mean.equal(found.mean[0]) and not first.impossible.any()
    assert turned.mean.equal(found.mean.T) and turned.impossible.tolist() == [[False, True]] * 2
    for formula in (lambda m: m.mean(0), lambda m: m.amax(0), torch.sum):
        covering = found.derive(formula)
        assert covering.impossible.all() and not covering.mean.any()
    ratios = found.derive(lambda m: torch.stack([m[:, 0] / m[:, 1], 0 * m[:, 0] + 1], 1))
    assert ratios.impossible.tolist() == [False, True] and not ratios.mean[1].any()


def test_doubt_follows_a_row_through_a_transpose(seed):
    model = dbcg.ising(torch.tensor([[0.02], [3.0]]), edges=torch.combinations(torch.arange(8)))
    found = dbcg.expectation(model, lambda s: s[..., :2], method="gibbs", sweeps=200, seed=seed)
    assert found.trusted.tolist() == [True, False] and found.derive(lambda m: m[0]).converged
    assert not found.derive(torch.t).trusted.any()
