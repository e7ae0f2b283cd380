"""Models from pgmpy and pyAgrum."""

import numpy as np
import pytest
import torch

import dbcg_torch as dbcg
from dbcg_torch._formats.models import adapters

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def test_a_pgmpy_bayesian_network(seed, tmp_path):
    models = pytest.importorskip("pgmpy.models")
    from pgmpy.inference import VariableElimination
    from pgmpy.readwrite import XDSLWriter

    sizes = {"a": 2, "b": 3, "c": 4, "d": 2, "e": 3}
    network = models.DiscreteBayesianNetwork(list(map(tuple, ["ac", "bc", "cd", "ae", "de"])))
    network.get_random_cpds(sizes, inplace=True, seed=seed)
    XDSLWriter(network).write(tmp_path / "n.xdsl")
    for model in (dbcg.from_pgmpy(network), dbcg.load(tmp_path / "n.xdsl")):
        result = dbcg.marginals(model, {"e": 1})
        for name in "abcd":
            expected = VariableElimination(network).query([name], {"e": 1}, show_progress=False)
            np.testing.assert_allclose(result[name], expected.values, atol=1e-9)


def test_a_pgmpy_markov_network_whose_factors_order_states_differently():
    models = pytest.importorskip("pgmpy.models")
    from pgmpy.factors.discrete import DiscreteFactor

    network = models.DiscreteMarkovNetwork([("x", "y")])
    names = {"x": ["lo", "hi"], "y": ["p", "q", "r"]}
    network.add_factors(
        DiscreteFactor(["y", "x"], [3, 2], [1, 2, 3, 4, 5, 7], state_names=names),
        DiscreteFactor(["x"], [2], [10, 1], state_names={"x": ["hi", "lo"]}),
    )
    result = dbcg.marginals(dbcg.from_pgmpy(network))
    assert result.model.states("x") == ("lo", "hi")
    assert result["x"].tolist() == pytest.approx([9 / 139, 130 / 139])
    assert float(result.log_z.exp()) == pytest.approx(139)


@pytest.mark.parametrize("bayesian", [True, False])
def test_pyagrum_networks_and_their_files(tmp_path, bayesian):
    gum = pytest.importorskip("pyagrum")
    if bayesian:
        network = gum.fastBN("a{no|yes}->c[3]<-b[4];c->d;a->d")
        inference = gum.LazyPropagation(network)
    else:
        network = gum.fastMRF("a{no|yes}--b[4]--c[3];c--d;a--d")
        inference = gum.ShaferShenoyMRFInference(network)
    inference.setEvidence({"a": "yes"})
    models = [dbcg.from_pyagrum(network)]
    for ending in ("bif", "net", "bifxml", "xdsl") if bayesian else ():
        gum.saveBN(network, str(tmp_path / f"n.{ending}"))
        models.append(dbcg.load(tmp_path / f"n.{ending}"))
    for model in models:
        result = dbcg.marginals(model, {"a": "yes"})
        for name in "bcd":
            np.testing.assert_allclose(result[name], inference.posterior(name).toarray(), atol=1e-5)
    (gum.saveBN if bayesian else gum.saveMRF)(network, str(tmp_path / "n.uai"))
    with pytest.raises(dbcg.InputError, match="written by pyAgrum"):
        dbcg.load(tmp_path / "n.uai")


@pytest.mark.parametrize("convert", [dbcg.from_pgmpy, dbcg.from_pyagrum])
def test_other_objects_are_refused(convert):
    with pytest.raises(dbcg.InputError, match="not a dict"):
        convert({})


def assert_pyagrums_posterior(gum, network, evidence):
    inference = gum.LazyPropagation(network)
    inference.setEvidence(evidence)
    result = dbcg.marginals(dbcg.from_pyagrum(network), evidence)
    for name in network.names():
        np.testing.assert_allclose(result[name], inference.posterior(name).tolist(), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "states", "arguments"),
    [
        *((kind, 2, ()) for kind in ("OR", "AND")),
        *((kind, 2, (1,)) for kind in ("EXISTS", "FORALL")),
        *((kind, 4, ()) for kind in ("MAX", "MIN", "MEDIAN", "AMPLITUDE", "SUM", "COUNT")),
        *((kind, 2, (0.2,)) for kind in ("NoisyOR", "NoisyORNet", "NoisyORCompound")),
        *((kind, 2, (0.3,)) for kind in ("NoisyAND", "Logit")),
    ],
)
def test_every_kind_of_pyagrum_node(kind, states, arguments):
    gum = pytest.importorskip("pyagrum")
    network = gum.fastBN("a->b;c;seen" if states == 2 else "a[3]->b[4];c;seen")
    getattr(network, f"add{kind}")(gum.RangeVariable("node", "", 0, states - 1), *arguments)
    for parent, weight in zip("abc", (0.9, 0.5, 0.3), strict=True):
        if kind.startswith(("Noisy", "Logit")):
            network.addWeightedArc(parent, "node", weight)
        else:
            network.addArc(parent, "node")
    network.addArc("node", "seen")
    network.generateCPT("seen")
    assert_pyagrums_posterior(gum, network, {"seen": "1"})


def test_every_kind_of_pyagrum_variable():
    gum = pytest.importorskip("pyagrum")
    network = gum.fastBN("a[2,4]->b[0,1.5,3]->c{5|7|9}->d{0.5|2.5}->e{x|y}")
    assert_pyagrums_posterior(gum, network, {"a": "3", "c": "9"})


def test_other_pyagrum_models_are_converted_or_refused_by_name():
    gum = pytest.importorskip("pyagrum")
    network = gum.fastBN("a->b->c")
    fragment = gum.BayesNetFragment(network)
    fragment.installNode("b")
    with pytest.raises(dbcg.InputError, match="'b' depends on 'a'"):
        dbcg.from_pyagrum(fragment)
    fragment.installAscendants("b")
    expected = gum.getPosterior(network, target="b").tolist()
    np.testing.assert_allclose(dbcg.marginals(dbcg.from_pyagrum(fragment))["b"], expected)
    for other in (
        gum.fastID("*d->$u<-a"),
        gum.CredalNet(network, network),
        gum.CausalModel(network),
    ):
        with pytest.raises(dbcg.InputError, match=f"not a {type(other).__name__}"):
            dbcg.from_pyagrum(other)


@pytest.mark.parametrize("states", [[1.0, 0.0], [True, False], list(np.array([1.0, 0.0]))])
def test_pgmpy_states_are_found_by_value_and_never_by_position(states):
    models = pytest.importorskip("pgmpy.models")
    from pgmpy.factors.discrete import TabularCPD

    network, names = models.DiscreteBayesianNetwork([("a", "b")]), {"a": states, "b": states}
    network.add_cpds(
        TabularCPD("a", 2, [[0.3], [0.7]], state_names={"a": states}),
        TabularCPD("b", 2, [[0.8, 0.2], [0.2, 0.8]], ["a"], [2], state_names=names),
    )
    model = dbcg.from_pgmpy(network)
    assert float(dbcg.marginals(model, {"b": states[0]})["a"][0]) == pytest.approx(24 / 38)
    with pytest.raises(dbcg.InputError, match="ambiguous"):
        dbcg.marginals(model, {"b": 1})


@pytest.mark.parametrize("form", ["to_markov_model", "to_junction_tree", "factor graph", "naive"])
def test_every_discrete_pgmpy_model_class(seed, form):
    models = pytest.importorskip("pgmpy.models")
    from pgmpy.factors.discrete import NoisyORCPD, TabularCPD
    from pgmpy.inference import VariableElimination

    truth = {name: ["True", "False"] for name in "abcd"}
    network = models.DiscreteBayesianNetwork(["ab", "ac", "bd", "cd"])
    network.add_cpds(
        TabularCPD.get_random("a", state_names=truth, seed=seed),
        *(TabularCPD.get_random(v, ["a"], state_names=truth, seed=ord(v)) for v in "bc"),
        NoisyORCPD("d", [0.6, 0.3], ["b", "c"]),
    )
    if form == "naive":
        tables, network = network.get_cpds()[:3], models.NaiveBayes(["b", "c"], "a")
        network.add_cpds(*tables)
        other = network
    elif form == "factor graph":
        other, factors = models.FactorGraph(), [table.to_factor() for table in network.get_cpds()]
        other.add_edges_from((name, factor) for factor in factors for name in factor.variables)
        other.add_factors(*factors)
    else:
        other = getattr(network, form)()
    result = dbcg.marginals(dbcg.from_pgmpy(other), {"b": "False"})
    for name in set(network.nodes) - {"b"}:
        expected = VariableElimination(network.copy()).query([name], {"b": "False"})
        order = [expected.state_names[name].index(state) for state in result.model.states(name)]
        np.testing.assert_allclose(result[name], expected.values[order], atol=1e-9)


def test_a_dynamic_pgmpy_network_is_its_two_slices():
    models = pytest.importorskip("pgmpy.models")
    from pgmpy.factors.discrete import TabularCPD

    network = models.DynamicBayesianNetwork([(("x", 0), ("x", 1))])
    network.add_cpds(
        TabularCPD(("x", 0), 2, [[0.7], [0.3]]),
        TabularCPD(("x", 1), 2, [[0.8, 0.2], [0.2, 0.8]], [("x", 0)], [2]),
    )
    assert dbcg.marginals(dbcg.from_pgmpy(network))[1].tolist() == pytest.approx([0.62, 0.38])


def test_other_pgmpy_models_are_refused_by_name():
    models = pytest.importorskip("pgmpy.models")
    gaussian = models.LinearGaussianBayesianNetwork.get_random(3, seed=0)
    for other in (gaussian, models.MarkovChain(["a"], [2]), models.SEMGraph([("a", "b")])):
        with pytest.raises(dbcg.InputError, match=type(other).__name__):
            dbcg.from_pgmpy(other)


def test_pgmpy_names_that_are_tuples_work_as_keys():
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork

    first, second, states = ("Z", 0), ("Z", 1), [(0, 1), (1, 0)]
    network = DiscreteBayesianNetwork([(first, second)])
    names = {"state_names": {first: states, second: states}}
    network.add_cpds(
        TabularCPD(first, 2, [[0.7], [0.3]], **names),
        TabularCPD(second, 2, [[0.9, 0.2], [0.1, 0.8]], [first], [2], **names),
    )
    model = dbcg.from_pgmpy(network)
    result = dbcg.marginals(model, {second: (1, 0)})
    assert float(result[first][1]) == pytest.approx(24 / 31) and len(result.select(first)) == 1
    assert dbcg.joint(model, second).tolist() == pytest.approx([0.69, 0.31])
    assert dbcg.joint(model, (second, first)).shape == (2, 2)
    assert model.parents(second) == (str(first),) and ("Z", 2) not in result


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
@pytest.mark.parametrize("names", [["b", "a", ("x", 1), "=c"], [3, 1, 0, 2], ["alone"]])
def test_a_dimod_models_log_score_is_minus_its_energy(vartype, names, seed):
    dimod = pytest.importorskip("dimod")
    bqm = dimod.generators.gnp_random_bqm(names, 0.7, vartype, random_state=seed)
    bqm.offset = 2.5
    model, solved = dbcg.from_dimod(bqm), dimod.ExactSolver().sample(bqm)
    assert model.variables == tuple(map(str, bqm.variables))
    for sample, energy in solved.data(["sample", "energy"]):
        states = [[*map(int, model.states(str(v)))].index(sample[v]) for v in bqm.variables]
        assert float(model.log_score(states)) == pytest.approx(-energy)


def test_from_dimod_refuses_other_objects():
    with pytest.raises(dbcg.InputError, match="BinaryQuadraticModel, not a dict"):
        dbcg.from_dimod({})


@pytest.mark.parametrize(
    "kind",
    [
        *("OR", "AND", "MAX", "MIN", "SUM", "COUNT", "EXISTS", "FORALL", "MEDIAN", "AMPLITUDE"),
        *("NoisyOR", "NoisyORNet", "NoisyORCompound", "NoisyAND"),
    ],
)
def test_pyagrums_computed_nodes_stay_formulas(kind, monkeypatch, seed):
    gum, rng = pytest.importorskip("pyagrum"), np.random.default_rng(seed)
    is_noisy, has_levels = kind.startswith("Noisy"), kind in ("MAX", "MIN", "SUM", "COUNT")

    def network(parents):
        built, child = gum.BayesNet(), gum.RangeVariable("c", "", 0, 3 if has_levels else 1)
        extra = [0.1] if is_noisy else [1] * (kind in ("COUNT", "EXISTS", "FORALL"))
        getattr(built, f"add{kind}")(child, *extra)
        for number in range(parents):
            size = 2 + (number % 4 == 0 and kind not in ("MEDIAN", "AMPLITUDE"))
            name = built.add(gum.RangeVariable(f"p{number}", "", 0, size - 1))
            built.cpt(name).fillWith(rng.dirichlet([3] * size).tolist())
            arc = (name, 0, rng.uniform(0.2, 0.9)) if is_noisy else (name, 0)
            (built.addWeightedArc if is_noisy else built.addArc)(*arc)
        return built

    small = network(9)
    monkeypatch.setattr(adapters, "_LARGEST_WRITTEN", 2**20)
    tables = dbcg.from_pyagrum(small)
    monkeypatch.setattr(adapters, "_LARGEST_WRITTEN", 0)
    model = dbcg.from_pyagrum(small)
    assert model.factors[0].log_values.numel() < 200 < tables.factors[0].log_values.numel()
    assert model.parents("c") == tables.parents("c")
    found = (
        dbcg.marginals(each, {"c": [0.1, 0.9, 0.5, 0.2][: each.cardinalities[0]]})
        for each in (model, tables)
    )
    torch.testing.assert_close(*([*result.values(), result.log_z] for result in found))
    assert dbcg.marginals(dbcg.from_pyagrum(network(40))).exact
