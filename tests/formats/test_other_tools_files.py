"""Real files from other tools. Skipped without DBCG_BENCHMARKS."""

import re

import pytest
import torch

import dbcg_torch as dbcg
from dbcg_torch._formats.text.source import read_source

ONE_NETWORK = (
    "spec_bn.uai agrum_bn.bif agrum_bn.bifxml agrum_bn.net pgmpy.bif pgmpy.net pgmpy.xmlbif"
)


@pytest.fixture
def formats(benchmarks):
    if not (benchmarks.parent / "formats").is_dir():
        pytest.skip("no formats folder beside DBCG_BENCHMARKS")
    return benchmarks.parent / "formats"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "evidence", "variable", "state", "probability"),
    [
        *((name, {}, 2, 0, 0.44) for name in ONE_NETWORK.split()),
        ("default.bif", {}, "C", 0, 0.2),
        ("table.bif", {}, "C", 0, 0.2),
        ("numbered.net", {"Kids": "1"}, "Van", 1, 0.1),
        ("counts.net", {}, "Cough", 1, 0.2),
        ("one_class.net", {}, "Lamp", 2, 0.15),
        ("logs.LG", {}, 0, 0, 0.268941),
        ("old.xml", {}, "Lamp", 0, 0.22),
        ("nested.bif", {}, "Lamp", 0, 0.22),
        ("binned.bif", {}, "Pass", 1, 0.43),
        ("genie.xdsl", {}, "Meter", 1, 0.25 * 0.28 + 0.75 * 0.03),  # the last parent is fastest
        ("libdai/testfast.fg", {}, "0", 0, 0.3500),
        ("libdai/testfast.fg", {}, "13", 0, 0.9038),
    ],
)
def test_files_as_other_tools_write_them(formats, name, evidence, variable, state, probability):
    result = dbcg.marginals(dbcg.load(formats / name), evidence)
    assert float(result[variable][state]) == pytest.approx(probability, abs=5e-5)


@pytest.mark.parametrize(("name", "way"), [("agrum", "from_pyagrum"), ("pgmpy", "from_pgmpy")])
def test_uai_files_in_another_order_are_refused(formats, name, way):
    with pytest.raises(dbcg.InputError, match=way):
        dbcg.load(formats / f"{name}_bn.uai")


def test_a_net_file_is_the_model_of_its_uai_file(benchmarks, formats):
    paths = formats / "students_03_02.net", benchmarks / "paper/students_03_02-0015.uai"
    torch.testing.assert_close(*(list(dbcg.marginals(dbcg.load(p)).values()) for p in paths))


def test_a_noisy_max_is_the_network_of_its_table(formats):
    names = "CancerOR2.xdsl", "CancerOR2_CPT.xdsl"
    states = torch.cartesian_prod(*[torch.arange(2)] * 5)
    torch.testing.assert_close(*(dbcg.load(formats / "genie" / n).log_score(states) for n in names))
    for name in ("CancerMAX.xdsl", "MAX_6.xdsl"):
        assert dbcg.marginals(dbcg.load(formats / "genie" / name)).log_z.abs() < 1e-9


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_netica_files_give_their_stored_beliefs_under_their_stored_evidence(formats):
    paths = sorted((formats / "netica").iterdir())
    with pytest.raises(dbcg.InputError, match="'Test' is a 'decision' node"):
        dbcg.load(paths.pop(paths.index(formats / "netica/CostOfTesting.dne")))
    compared = 0
    for path in paths:
        model, parts = dbcg.load(path), re.split(r"(?m)^node (\w+)", read_source(path).text)
        texts = {n: t for n, t in zip(parts[1::2], parts[2::2], strict=True) if "NATURE" in t}
        assert model.variables == tuple(texts)
        seen = {n: m[1] for n, t in texts.items() if (m := re.search(r"evidence = (\w+);", t))}
        result = dbcg.marginals(model, seen)
        for name, text in texts.items():
            if stored := re.search(r"belief = \((.*?)\)", text, re.S):
                beliefs, compared = [*map(float, stored[1].split(","))], compared + 1
                assert result[name].tolist() == pytest.approx(beliefs, abs=1e-5), (path, name)
    assert compared > 100
