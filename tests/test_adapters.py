"""Conversions, against the answers of the real libraries."""

import numpy as np
import pytest

import dbcg_torch as dbcg

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def test_a_pgmpy_bayesian_network(seed):
    models = pytest.importorskip("pgmpy.models")
    from pgmpy.inference import VariableElimination

    sizes = {"a": 2, "b": 3, "c": 4, "d": 2, "e": 3}
    network = models.DiscreteBayesianNetwork(list(map(tuple, ["ac", "bc", "cd", "ae", "de"])))
    network.get_random_cpds(sizes, inplace=True, seed=seed)
    result = dbcg.marginals(dbcg.from_pgmpy(network), {"e": "1"})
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
    for ending in ("bif", "net", "bifxml") if bayesian else ():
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
