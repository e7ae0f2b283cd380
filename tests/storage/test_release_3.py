"""What the release with checkpoints of format 3 stored opens whole. That release wrote these files.

The models of its checkpoints are stored beside them, so no processor rounds a table differently.
"""

import gzip

import pytest
import torch
from builders import flat
from places import FIXTURES

import dbcg_torch as dbcg

RULES = {"forbidden_transitions": [(0, 2)], "forbidden_starts": [1], "forbidden_ends": [0]}


@pytest.fixture
def old():
    return torch.load(FIXTURES / "pickles-3.pt", weights_only=False)


@pytest.fixture
def resumed(old, write):
    def arguments(name):
        path = write(gzip.decompress((FIXTURES / f"format3-{name}.checkpoint.gz").read_bytes()))
        run = old["runs"][name]
        call = {"model": old[run["model"]], "evidence": run["evidence"], "checkpoint": path}
        return run, call | run["options"]

    return arguments


def test_wide_factors(pickled):
    node, plain = pickled["noisy_or"], pickled["plain"]
    assert (node.name, node.causes["D3"], node.leak) == ("Fever", 0.5, 0.125)
    assert pickled["count"].scopes.tolist() == [*range(10)]
    ward = flat(dbcg.marginals(pickled["ward"], {"Fever": "yes"}))
    torch.testing.assert_close(ward, plain["ward"])
    torch.testing.assert_close(dbcg.log_partition(pickled["counted"]), plain["counted"])


def test_networks_over_time_and_interventions(pickled):
    assert pickled["days"].parents("Rain[1]") == ("Rain[0]",)
    assert pickled["done"].parents("Rain[1]") == ()
    again = dbcg.marginals(pickled["days"], [{"Coat[0]": "yes"}, {}])
    torch.testing.assert_close(pickled["over_time"].over_time("Rain"), again.over_time("Rain"))


def test_answers(pickled):
    plain = pickled["plain"]
    for name in ("expectation", "derived", "partial", "tempered"):
        assert repr(pickled[name]) == plain[name]
    variance = pickled["expectation"].derive(lambda means: means[..., 1] - means[..., 0] ** 2)
    for each in (variance, pickled["derived"]):
        found, stored = (each.mean, each.standard_error), ("variance", "variance_error")
        torch.testing.assert_close(found, tuple(map(plain.get, stored)))
    assert pickled["expectation"].model is None and pickled["partial"].method is None
    assert [*pickled["partial"]] == ["D3", "Cough"]
    again = dbcg.top_states(pickled["counted"], 3)
    assert [best.log_score for best in pickled["top"]] == [best.log_score for best in again]


def test_a_crf_and_its_weights(pickled):
    stored, crf = torch.load(FIXTURES / "format1-crf.pt"), dbcg.nn.CRF(3, True, **RULES)
    crf.load_state_dict(stored["state_dict"])
    for each in (crf, pickled["crf"]):
        assert each.decode(stored["emissions"]) == stored["paths"]
        torch.testing.assert_close(each.marginals(stored["emissions"]), stored["marginals"])


def test_a_checkpoint_with_temperatures(resumed):
    run, call = resumed("temperatures")
    sampler = dbcg.Sampler(**call)
    result = sampler.result()
    found = torch.cat([*result.values()], -1), result.log_z
    torch.testing.assert_close(found, (run["marginals"], run["log_z"]))
    assert sampler.run(sweeps=10).sweeps == run["sweeps"] + 10


def test_a_checkpoint_with_a_function(resumed):
    run, call = resumed("function")
    with pytest.raises(dbcg.InputError, match="another function"):
        dbcg.expectation(function=lambda states: 5.0 * states[..., :3], **call)
    found = dbcg.expectation(function=lambda states: states[..., :3].double(), **call)
    torch.testing.assert_close(found.mean, run["mean"])
    torch.testing.assert_close(found.standard_error, run["standard_error"])
    call["sweeps"] += 10
    more = dbcg.expectation(function=lambda states: states[..., :3].double(), **call)
    assert more.draws > run["draws"]


@pytest.mark.parametrize("move", ["clusters", "blocks"])
def test_a_checkpoint_in_the_middle_of_annealing(resumed, move):
    run, call = resumed(move)
    sampler = dbcg.Sampler(**call)
    assert "cut short" in sampler.result().warning and sampler.result().sweeps == run["sweeps"]
    latest = sampler.step()
    assert latest.move == run["move"] == move and latest.sweeps > run["sweeps"]
    result = sampler.run()
    assert result.sweeps == call["sweeps"] and result.log_z.isfinite()
