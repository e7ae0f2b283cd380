"""Every name, option, flag and field that a release documented. Add to it; never take away."""

import csv
import io
import json
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from oracle import complete_model

import dbcg_torch as dbcg

GARDEN = Path(__file__).parent.parent / "docs" / "garden.bif"
NARROW = {"sweeps": 20, "alpha": 2, "beta": 1, "seed": 0}
NAMES = """BudgetError ConvergenceWarning Error Factor FactorStack ImpossibleEvidenceError
InputError Model Partition Plan Result Round Sampler from_pgmpy from_pyagrum inspect load
load_evidence log_partition marginals nn plot sample save BestState Node bayesian_network joint
most_probable CountFactor Expectation NoisyOr evidence_over_time expectation from_dimod ising
top_states unroll"""
JSON_FIELDS = """method exact converged warning log_z log_z_standard_error seconds planning_seconds
chains sweeps marginals standard_errors r_hat ess rounds trusted"""


def test_names_and_errors():
    assert all(hasattr(dbcg, name) and name in dbcg.__all__ for name in NAMES.split())
    assert issubclass(dbcg.ImpossibleEvidenceError, dbcg.InputError)
    assert issubclass(dbcg.InputError, ValueError) and issubclass(dbcg.InputError, dbcg.Error)
    assert issubclass(dbcg.BudgetError, dbcg.Error) and issubclass(dbcg.ConvergenceWarning, Warning)
    for convert in (dbcg.from_pgmpy, dbcg.from_pyagrum):
        with pytest.raises(dbcg.InputError):
            convert(network=None)
    with pytest.raises(dbcg.InputError):
        dbcg.from_dimod(bqm=None)


def test_models(tmp_path):
    factor = dbcg.Factor(scope=[0], log_values=torch.zeros(5, 2))
    stack = dbcg.FactorStack(scopes=[[0, 1]], log_values=torch.eye(2))
    names = {"variables": ["a", "b"], "states": [["x", "y"]] * 2}
    model = dbcg.Model(cardinalities=[2, 2], factors=[factor, stack], **names)
    assert (model.cardinalities, model.variables) == ((2, 2), ("a", "b"))
    assert (model.factors, factor.scope, stack.scopes.tolist()) == ((factor, stack), (0,), [[0, 1]])
    assert (model.batch_shape, model.dtype, model.device.type) == ((5,), torch.float32, "cpu")
    assert model.states(variable="b") == ("x", "y")
    assert model.log_score(states=torch.tensor([1, 1])).tolist() == [1] * 5
    dbcg.save(model=dbcg.load(path=GARDEN, encoding="utf-8"), path=tmp_path / "m.uai")
    (tmp_path / "e").write_text("1 0 1")
    loaded = dbcg.load(tmp_path / "m.uai")
    assert dbcg.load_evidence(path=tmp_path / "e", model=loaded, encoding=None) == {"0": "1"}


@pytest.mark.parametrize(
    "evidence",
    [
        {"Rain": "yes", 0: 0},
        {"Rain": [0.0, 0.9]},
        {"Rain": {"yes"}},
        {"Rain": torch.tensor([1, 1])},
        [{"Rain": "yes"}],
        torch.tensor([-1, 1, -1, -1]),
        pd.DataFrame({"Rain": ["yes"], "Lawn": [None]}),
        pd.Series({"Rain": "yes"}),
    ],
)
def test_forms_of_evidence(evidence):
    assert (dbcg.marginals(model=dbcg.load(GARDEN), evidence=evidence)["Rain"][..., 1] == 1).all()


@pytest.mark.parametrize(
    "options",
    [
        *({"method": m} for m in ("auto", "exact", "annealed", "gibbs", "sbg", "sbcg", "dbcg")),
        *({"estimator": e} for e in ("histogram", "mixture", "rao-blackwell")),
        {"time": 0.3, "sweeps": None, "tolerance": 0.5, "progress": True, "distributed": False},
        {"chains": 8, "gamma": 1, "scan": "random", "round_sweeps": 5, "round_growth": 2},
        {"device": "cpu", "memory": "1GB", "factor_marginals": True, "callback": id},
        {"seed": None, "generator": torch.Generator(), "impossible": "raise"},
        {"method": "sbg", "partition": dbcg.Partition(collapsed=[], blocks=[[0, 1], [2, 3]])},
    ],
    ids=" ".join,
)
def test_every_query_takes_every_option(options):
    model, options = complete_model(0, variables=4), {"method": "annealed"} | NARROW | options
    assert dbcg.marginals(model, None, **options)[0].shape == (2,)
    assert dbcg.log_partition(model=model, evidence=None, **options).shape == ()
    assert dbcg.sample(model=model, n=3, evidence=None, **options).shape == (3, 4)
    assert dbcg.joint(model=model, variables=[1, 0], evidence=None, **options).shape == (2, 2)
    found = dbcg.expectation(model=model, function=torch.clone, evidence=None, **options)
    assert found.mean.shape == (4,)
    plan = dbcg.inspect(model=model, evidence=None, **options)
    assert isinstance(plan, dbcg.Plan) and isinstance(plan.partition, dbcg.Partition)
    assert plan.method == "exact" and plan.exact_seconds > 0 and plan.exact_bytes > 0
    barred = ("time", "tolerance", "callback", "device")
    layer = dbcg.nn.LogPartition(**{k: v for k, v in options.items() if k not in barred})
    assert layer(model=model, evidence=None).shape == () and not list(layer.parameters())
    assert layer.exact == (layer.method == "exact") and layer.error >= 0
    assert [value.dtype for value in layer.state_dict().values()] == [torch.uint8]


def test_results_and_plots(tmp_path):
    model = complete_model(0)
    exact = dbcg.marginals(model, factor_marginals=True)
    assert (exact.method, exact.exact, exact.converged, exact.warning) == (
        "exact",
        True,
        True,
        None,
    )
    assert (exact.r_hat, exact.ess, exact.chains, exact.sweeps, exact.rounds) == (
        None,
        None,
        0,
        0,
        (),
    )
    assert not exact.standard_errors[0].any() and exact.log_z_standard_error == 0
    assert len(exact.factor_marginals) == len(model.factors) and exact.model is model
    result = dbcg.marginals(model, method="annealed", **NARROW)
    assert (
        isinstance(result, dbcg.Result) and result.seconds > 0 and result.factor_marginals is None
    )
    assert result.r_hat["0"] >= 1 and result.ess[0] >= 1 and result.log_z.shape == ()
    last = result.rounds[-1]
    assert (
        isinstance(last, dbcg.Round) and last.partition.blocks and last.marginals[0].shape == (2,)
    )
    numbers = "omega", "psi", "sweeps", "seconds", "planning_seconds", "standard_error"
    assert all(getattr(last, name) >= 0 for name in numbers)
    assert list(result.select(variables=[1])) == ["1"]
    columns = ["variable", "state", "probability", "standard_error", "r_hat", "ess"]
    assert list(result.to_frame()) == columns
    for draws in (result.to_arviz(), exact.to_arviz()):
        assert isinstance(draws, dict) and draws["0"].ndim == 2
    for format in ("table", "json", "csv", "uai", "pr"):
        result.save(path=tmp_path / format, format=format)
    assert next(csv.reader(io.StringIO((tmp_path / "csv").read_text()))) == columns
    figures = [
        dbcg.plot.marginals(result=result, variables=[0], ax=None),
        dbcg.plot.convergence(results=[result], reference=exact, ax=None),
        dbcg.plot.partition(result=result, positions=None, rounds=[0]),
        dbcg.plot.dependence(result=result, ax=None),
        dbcg.plot.marginals(result=result, row=0),
        dbcg.plot.network(exact, variables=[0], row=0, ax=None),
    ]
    assert all(isinstance(figure, Figure) for figure in figures)
    plt.close("all")


def test_networks_by_name(tmp_path):
    ill = dbcg.Node(name="Ill", states=["no", "yes"], table=[0.75, 0.25])
    test = dbcg.Node(name="Test", states=["neg", "pos"], table=torch.eye(2), parents=["Ill"])
    assert (test.name, test.states, test.table.shape) == ("Test", ["neg", "pos"], (2, 2))
    model = dbcg.bayesian_network(nodes=[ill, test]).to(torch.float64)
    assert model.parents(variable="Test") == tuple(test.parents)
    assert model.to_frame(states=torch.tensor([[1, 0]])).values.tolist() == [["yes", "neg"]]
    for ending in ("bif", "net", "xmlbif", "bifxml", "xml", "bif.gz"):
        dbcg.save(model, path := tmp_path / f"network.{ending}")
        assert dbcg.load(path, keep_rows=True).parents("Test") == ("Ill",)
    rows = pd.DataFrame({"Ill": ["no", "no"], "Test": ["neg", "pos"]}, index=["Ann", "Bo"])
    result = dbcg.marginals(model, rows, impossible="mark")
    assert result.impossible.tolist() == [False, True] and list(result.index) == ["Ann", "Bo"]
    assert list(result.to_frame()) == ["batch", "variable", "state", "probability", "impossible"]


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("auto", "exact", "annealed")),
        {"time": 0.3, "sweeps": None, "progress": True, "distributed": False, "impossible": "mark"},
        {"chains": 8, "gamma": 1, "scan": "random", "device": "cpu", "memory": "1GB"},
        {"seed": None, "generator": torch.Generator()},
    ],
    ids=" ".join,
)
def test_the_most_probable_state(options, tmp_path):
    model, options = dbcg.load(GARDEN), {"method": "annealed"} | NARROW | options
    best = dbcg.most_probable(model=model, evidence={"Rain": "yes"}, **options)
    assert isinstance(best, dbcg.BestState) and best["Rain"] == "yes" and best.model is model
    assert best.states.shape == (4,) and best.log_score <= best.upper_bound and best.seconds > 0
    assert best.exact and best.index is None and not best.impossible
    for format in ("table", "json", "csv", "uai"):
        best.save(path=tmp_path / format, format=format)
    fields = {"states", "log_score", "exact", "upper_bound", "seconds"}
    assert fields <= json.loads((tmp_path / "json").read_text()).keys()
    assert (tmp_path / "csv").read_text().startswith("variable,state")
    assert (tmp_path / "uai").read_text().startswith("MPE\n4 ")
    some = dbcg.most_probable(model=model, evidence=None, variables=["Lawn"], **options)
    assert [*some] == ["Lawn"] and some.log_score_standard_error == 0
    some.save(tmp_path / "some.MMAP")
    assert (tmp_path / "some.MMAP").read_text().startswith("MMAP\n1 3 ")
    first, second = dbcg.top_states(model=model, k=2, evidence=None, **options)
    assert isinstance(first, dbcg.BestState) and first.log_score >= second.log_score


def test_belief_propagation():
    model, options = complete_model(0, variables=4), {"method": "bp", "sweeps": 20}
    assert dbcg.marginals(model, **options).method == "bp"
    assert dbcg.log_partition(model, **options) > dbcg.most_probable(model, **options).log_score
    layer = dbcg.nn.LogPartition(**options)
    assert layer(model).shape == () and (layer.method, layer.error) == ("bp", None)


def test_temperatures_and_means(tmp_path):
    model = dbcg.ising(couplings=0.5, fields=[0.1, 0.0], edges=[(0, 1)])
    assert model.states(0) == ("-1", "+1")
    options = {"temperatures": [1.0, 2.0], "method": "annealed"} | NARROW
    result = dbcg.marginals(model, **options)
    assert result.temperatures.tolist() == [1, 2] and result.trusted.shape == (2,)
    assert next(iter(result.to_frame())) == "temperature"
    last = result.rounds[-1]
    assert last.move in ("single sites", "clusters", "blocks") and last.chains > 0 and last.reason
    assert dbcg.log_partition(model, **options).shape == (2,)
    assert dbcg.sample(model, 3, **options).shape == (3, 2, 2)
    found = dbcg.expectation(model, torch.clone, **options)
    assert isinstance(found, dbcg.Expectation) and found.method == "annealed"
    assert found.mean.shape == found.standard_error.shape == (2, 2)
    assert found.converged == (found.warning is None) == found.trusted.all()
    assert found.log_z.shape == found.log_z_standard_error.shape == found.temperatures.shape
    assert found.draws > 0 and found.seconds > 0 and found.index is None
    assert not found.impossible.any() and found.derive(function=torch.exp).mean.shape == (2, 2)
    columns = ["mean", "standard_error", "trusted", "log_z", "log_z_standard_error"]
    assert list(found.to_frame()) == ["temperature", "output", *columns]
    for format in ("table", "json", "csv"):
        found.save(path=tmp_path / format, format=format)
    fields = {*columns, "temperature", "method", "converged", "warning", "draws", "seconds"}
    assert fields <= json.loads((tmp_path / "json").read_text())[0].keys()
    assert isinstance(dbcg.plot.curve(estimates=found, ax=None), Figure)
    plt.close("all")


def test_wide_factors():
    count = dbcg.CountFactor(scopes=[0, 1], log_values=torch.zeros(3))
    assert count.scopes.tolist() == [0, 1] and count.log_values.shape == (3,)
    sums = dbcg.marginals(dbcg.Model([2, 2], [count]), factor_marginals=True).factor_marginals
    assert sums[0].tolist() == [0.25, 0.5, 0.25]
    node = dbcg.NoisyOr(name="Cough", states=["no", "yes"], causes={"Ill": 0.5}, leak=0.0)
    assert (node.name, node.states, node.causes, node.leak) == (
        "Cough",
        ["no", "yes"],
        {"Ill": 0.5},
        0,
    )
    model = dbcg.bayesian_network([dbcg.Node("Ill", ["no", "yes"], [0.5, 0.5]), node])
    assert dbcg.marginals(model)["Cough"].tolist() == pytest.approx([0.75, 0.25])


def test_time_and_interventions():
    rain = dbcg.Node("Rain", ["no", "yes"], torch.eye(2), parents=["Rain[-1]"])
    days = dbcg.unroll(nodes=[rain], first=[dbcg.Node("Rain", rain.states, [0.5, 0.5])], steps=2)
    evidence = dbcg.evidence_over_time(model=days, frames=pd.DataFrame({"Rain": ["yes"]}))
    assert evidence.tolist() == [1, -1]
    result = dbcg.marginals(days.do(interventions={"Rain[1]": "no"}), evidence)
    assert result.over_time(node="Rain").tolist() == [[0, 1], [1, 0]]
    assert isinstance(dbcg.plot.over_time(result=result, node="Rain", row=0, ax=None), Figure)
    plt.close("all")


def test_the_crf():
    rules = {"forbidden_transitions": [(0, 1)], "forbidden_starts": [1], "forbidden_ends": [1]}
    crf = dbcg.nn.CRF(num_tags=2, batch_first=True, **rules)
    assert (crf.num_tags, crf.batch_first, crf.reset_parameters()) == (2, True, None)
    assert [*crf.state_dict()] == ["start_transitions", "end_transitions", "transitions"]
    given, tags = {"emissions": torch.zeros(1, 3, 2), "mask": torch.ones(1, 3)}, torch.zeros(1, 3)
    for reduction in ("none", "sum", "mean", "token_mean"):
        assert abs(crf(**given, tags=tags.long(), reduction=reduction)) < 1e-6
    assert crf.decode(**given) == [[0, 0, 0]] == [crf.top_paths(**given, k=2)[0][0][0]]
    assert crf.marginals(**given).tolist() == [[[1, 0]] * 3]


def test_the_sampler(tmp_path):
    sampler = dbcg.Sampler(
        model=complete_model(0), evidence=None, checkpoint=tmp_path / "run", **NARROW
    )
    assert not sampler.done and isinstance(sampler.step(), dbcg.Round)
    assert sampler.result().method == "annealed" and sampler.run().sweeps == 20 and sampler.done
    assert sampler.run(sweeps=5).sweeps == 25 and sampler.run(time=0.1).sweeps > 25


def test_the_command_line(command, tmp_path):
    (tmp_path / "e.json").write_text('{"Season": "dry"}')
    shared = f"""--evidence {tmp_path}/e.json --observe Lawn=soaked --encoding utf-8 --method dbcg
        --sweeps 20 --chains 16 --alpha 0 --beta 1 --gamma 2 --seed 0 --device cpu --memory 1GB"""
    own = f"""--tolerance 0.5 --estimator mixture --scan random --round-sweeps 5 --round-growth 2
        --checkpoint {tmp_path}/run --query Rain --format json --reference {tmp_path}/r.MAR"""
    assert command("marginals", GARDEN, "--time", "5", "--output", tmp_path / "r.MAR")[0] == 0
    assert command("inspect", GARDEN, *shared.split())[0] == 0
    status, output, _ = command("marginals", GARDEN, *shared.split(), *own.split())
    result = json.loads(output)
    assert status == 0 and {*JSON_FIELDS.split(), "error"} <= result.keys()
    counts = {"sweeps", "seconds", "omega", "psi", "collapsed", "blocks"}
    assert {*counts, "move", "chains", "reason"} <= result["rounds"][0].keys()
    assert list(result["marginals"]["Rain"]) == list(result["standard_errors"]["Rain"])
    assert [command(*words)[0] for words in (["marginals", "none"], ["marginals"])] == [1, 2]
    assert command("demo", "--help")[0] == command("--version")[0] == 0


def test_the_command_line_on_batches_and_best_states(command, write):
    cases = write("Rain\nyes\nno\n", "cases.csv")
    shared = f"--evidence {cases} --keep-rows --impossible mark --query Lawn --format json"
    status, output, _ = command("marginals", GARDEN, *shared.split())
    assert status == 0 and {"batch", "impossible"} <= json.loads(output)[1].keys()
    own = """--observe Season=dry --encoding utf-8 --method annealed --sweeps 20 --chains 16
        --alpha 0 --beta 1 --gamma 2 --scan random --seed 0 --device cpu --memory 1GB"""
    status, output, _ = command("most-probable", GARDEN, *shared.split(), *own.split())
    assert status == 0 and list(json.loads(output)[0]["states"]) == ["Lawn"]
    status, output, _ = command("most-probable", GARDEN, "--over", "Rain,Lawn", "--format", "json")
    assert status == 0 and "log_score_standard_error" in json.loads(output)
    status, output, _ = command("check", "--help")
    assert status == 0 and "--device" in output
