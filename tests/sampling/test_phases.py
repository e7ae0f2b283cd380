"""The check from the cold side, on models whose ordered phases annealing does not reach."""

import dataclasses

import crowds
import pytest
import torch
from builders import flat
from oracle import assert_frequencies, complete_model

import dbcg_torch as dbcg
from dbcg_torch._sampling.annealed_sampler import round as rounds
from dbcg_torch._sampling.annealed_sampler.earlier import better, kept
from dbcg_torch._sampling.phases.weighing import _in_best_range

OPTIONS = {"method": "annealed", "sweeps": 100, "chains": 64, "alpha": 0, "beta": 0}


def is_weighed(result):
    return "cold side" in result.rounds[-1].reason


def assert_log_z(result, log_z):
    """Eight groups give Student's tails, and the error itself must be small."""
    errors = result.log_z_standard_error
    assert ((result.log_z - log_z).abs() < 10 * errors + 0.02).all() and (errors < 0.3).all()


def test_annealing_alone_misses_the_ordered_phases(seed, monkeypatch):
    monkeypatch.setattr(rounds, "checked", lambda state, *_: state)
    model, log_z, _ = crowds.potts(6.0)
    assert dbcg.marginals(model, seed=seed, **OPTIONS).log_z < log_z - 3


@pytest.mark.parametrize("pull", [5.2, 6.0, 11.0], ids=["both", "ordered", "reached too late"])
def test_log_z_and_marginals_cover_every_phase(seed, pull):
    model, log_z, marginal = crowds.potts(pull, tilt=3.0)
    result = dbcg.marginals(model, seed=seed, **OPTIONS)
    assert_log_z(result, log_z)
    errors = result.standard_errors[7]
    assert ((result[7] - marginal).abs() < 10 * errors).all() and errors.max() < 0.1


def test_each_model_of_a_batch_and_each_temperature_is_checked(seed):
    pulls, temperatures = torch.tensor([2.0, 6.0], dtype=torch.float64), [1.0, 1.1, 2.0]
    unary, pair = crowds.potts(1.0, tilt=0.0)[0].factors
    pairs = dbcg.FactorStack(pair.scopes, pulls.view(2, 1, 1, 1) * pair.log_values)
    options = OPTIONS | {"chains": 32, "temperatures": temperatures}
    result = dbcg.marginals(dbcg.Model([12] * 60, [unary, pairs]), seed=seed, **options)
    truth = [[crowds.potts(float(p) / t, tilt=0.0)[1] for p in pulls] for t in temperatures]
    assert_log_z(result, torch.tensor(truth))


def test_samples_and_means_come_from_both_phases(seed):
    model, log_z, _ = crowds.potts(5.2)
    energy = (crowds.potts(5.2001)[1] - log_z) / 1e-4 * 60  # the mean number of equal pairs

    def equal_pairs(states):
        return (states[..., None] == states[..., None, :]).sum((-1, -2)).sub(60) / 2

    found = dbcg.expectation(model, equal_pairs, seed=seed, **OPTIONS)
    assert abs(found.mean - energy) < 10 * found.standard_error < 2 * energy
    drawn = equal_pairs(dbcg.sample(model, 64, seed=seed, **OPTIONS)) / 1770
    assert_frequencies(drawn.mean()[None], torch.tensor([energy / 1770]).numpy(), 64)


def test_phases_whose_scores_do_not_stand_out_are_weighed(seed):
    """The magnets hold a third of the weight, and the vacancies the rest."""
    model, log_z, marginal = crowds.spins(0.08, 0.005, size=100, cost=3.96)
    result = dbcg.marginals(model, seed=seed, **OPTIONS)
    assert abs(result.log_z - log_z) < 10 * result.log_z_standard_error + 0.02
    assert ((result[0] - marginal).abs() < 10 * result.standard_errors[0]).all()


def test_more_phases_than_can_be_weighed_leave_a_plain_warning(seed):
    model = crowds.relabelled(crowds.potts(6.0)[0], seed)
    with pytest.warns(dbcg.ConvergenceWarning, match="cold side stay in phases that annealing"):
        assert not dbcg.marginals(model, seed=seed, **OPTIONS).converged


@pytest.mark.parametrize(
    "model", [crowds.potts(2.0, size=20)[0], complete_model(0, 30, strength=0.1)]
)
def test_one_phase_raises_no_alarm(seed, model):
    result = dbcg.marginals(model, seed=seed, **OPTIONS | {"chains": 256})
    assert result.converged and not is_weighed(result)


def test_a_checkpoint_keeps_the_weighed_phases_and_the_earlier_run(tmp_path, seed):
    model, options = crowds.potts(6.0)[0], OPTIONS | {"chains": 32, "seed": seed}
    broken = dbcg.Sampler(model, checkpoint=tmp_path / "run", **options)
    while not is_weighed(broken.result()) if broken._run.state else True:
        broken.step()
    resumed = dbcg.Sampler(model, checkpoint=tmp_path / "run", **options)
    assert resumed._run.state.earlier.averages.origin == "brief"
    assert torch.equal(flat(resumed.run()), flat(dbcg.Sampler(model, **options).run()))


@pytest.mark.parametrize(("gain", "stands"), [(0.0, True), (5.0, False)])
def test_a_worse_run_replaces_the_earlier_one_only_if_it_found_more_weight(seed, gain, stands):
    sampler = dbcg.Sampler(complete_model(0, strength=0.1), seed=seed, **OPTIONS)
    good, run = flat(sampler.run()), sampler._run
    state, averages = run.state, run.state.averages
    # Each group has frozen in one state or the other.
    frozen = torch.eye(2, dtype=torch.float64).repeat(state.groups // 2, 8)[None]
    segments = [averages.segments[0]._replace(marginals=frozen)]
    averages = averages._replace(segments=segments, log_z=averages.log_z + gain)
    run.state = dataclasses.replace(state, averages=averages, earlier=kept(state, run.plan))
    assert (better(run.state, run.plan) is not run.state) == stands
    assert torch.equal(flat(sampler.result()), good) == stands == sampler.result().converged


def test_a_found_population_stands_only_for_the_range_in_which_it_has_more_weight():
    scores = torch.tensor([9.0, 8, 7, 7, 6, 5, 4, 3], dtype=torch.float64).view(1, 1, -1)
    gains = torch.tensor([-3.0, 0, -1, 3, 2, 0, -5, 1], dtype=torch.float64).view(1, 1, -1) / 20
    assert _in_best_range(scores, gains).flatten().tolist() == [0, 1, 1, 1, 1, 1, 0, 0]
    assert not _in_best_range(scores, -gains.abs()).any()
