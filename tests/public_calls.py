"""Every public call, on a device. As a program, it runs them on an emulated one and on the CPU, and
prints each rule that they break and each answer that differs.
"""

import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import matplotlib
import pandas as pd
import torch

import dbcg_torch as dbcg
from dbcg_torch._sampling import repair
from dbcg_torch._sampling.annealed_sampler import check, trials
from dbcg_torch._sampling.training import persistent

NO_YES = ["no", "yes"]
PAIRS = torch.combinations(torch.arange(5))
SAMPLED = {"sweeps": 8, "chains": 16, "seed": 0, "alpha": 1, "beta": 1}
ROWS = torch.tensor([[0, 1, -1, -1, -1], [1, 1, -1, 0, -1], [0, 1, -1, -1, -1]])


def numbers(device, *shape):
    return torch.linspace(-1, 1, torch.Size(shape).numel()).sin().view(shape).to(device)


def spins(device):
    return dbcg.ising(numbers(device, 10), numbers(device, 5), PAIRS)


def ward(device):
    """Its tables are a tensor, lists and plain numbers."""
    prior = torch.tensor([0.75, 0.25]).to(device)
    nodes = [dbcg.Node(f"d{n}", NO_YES, [0.5, 0.5] if n else prior) for n in range(9)]
    findings = [dbcg.NoisyOr(f"f{n}", NO_YES, {d.name: 0.5 for d in nodes}, 0.1) for n in (0, 1)]
    return dbcg.bayesian_network([*nodes, *findings])


def days(device):
    rain = dbcg.Node("Rain", NO_YES, numbers(device, 2, 2).softmax(1), ["Rain[-1]"])
    return dbcg.unroll([rain], [dbcg.Node("Rain", NO_YES, [0.5, 0.5])], 3)


def building(device, folder):
    matrix, count = numbers(device, 3, 3), dbcg.CountFactor(range(9), numbers(device, 10))
    factors = dbcg.Factor([0], numbers(device, 2)), dbcg.FactorStack([(0, 1)], matrix[:2, :2])
    dbcg.save(spins(device), folder / "spins.uai")
    dbcg.save(ward(device), folder / "ward.bif")
    models = [
        dbcg.qubo(matrix),
        dbcg.qubo({("a", "b"): matrix[0, 0], ("a", "a"): 1.0}),
        dbcg.ising(matrix.triu(1), [1.0, 0, 0]),
        dbcg.ising(1.0, {"a": matrix[0, 0], "b": 0}, [("a", "b")]),
        dbcg.Model([2] * 9, [count, *factors]),
        dbcg.load(folder / "spins.uai").to(device, torch.float32),
        ward(device).do({"d1": "yes", "d2": {"yes": 0.5, "no": 0.5}, "d3": ROWS[:, 0].to(device)}),
    ]
    for model in models:
        yield dbcg.log_partition(model), model.log_score([1] * len(model.variables))


def marginals(device, folder):
    frame = pd.DataFrame({"Rain": ["yes", None]})
    (folder / "rows.csv").write_text("f0\nyes\nno\n")
    for method in ("exact", "annealed", "gibbs", "bp"):
        options = {"method": method, "factor_marginals": True, "temperatures": [2, 1]} | SAMPLED
        result = dbcg.marginals(spins(device), ROWS.to(device), impossible="mark", **options)
        yield result[2], result.standard_errors[2], result.factor_marginals, result.trusted
    yield dbcg.joint(spins(device), [0, 3], {1: [0.2, 0.8]})
    rows = dbcg.load_evidence(folder / "rows.csv", ward(device))
    yield dbcg.marginals(ward(device), rows)["f1"]
    yield dbcg.marginals(days(device), dbcg.evidence_over_time(days(device), frame)).over_time(
        "Rain"
    )
    dbcg.inspect(spins(device))


def results(device, folder):
    options = {"method": "dbcg", "checkpoint": folder / "run"} | SAMPLED
    dbcg.Sampler(spins(device), **options).step()
    sampled = dbcg.Sampler(spins(device), **options).run()
    yield sampled[0], sampled.r_hat[0], sampled.rounds[-1].marginals[0]
    tempered = dbcg.marginals(days(device), temperatures=numbers(device, 2).exp())
    for result in (sampled, dbcg.marginals(spins(device))):
        result.to_frame(), result.to_arviz(), repr(result), result.save(folder / "result.json")
        dbcg.plot.marginals(result), dbcg.plot.network(result)
    dbcg.plot.convergence([sampled]), dbcg.plot.partition(sampled), dbcg.plot.dependence(sampled)
    dbcg.plot.curve(tempered), dbcg.plot.over_time(tempered, "Rain"), tempered.to_frame()


def draws(device, folder):
    model, weights = spins(device), numbers(device, 5)
    for method in ("exact", "annealed"):
        options = {"method": method, "temperatures": [2, 1], "impossible": "mark"} | SAMPLED
        yield dbcg.sample(model, 3, ROWS, **options), dbcg.sample(ward(device), 3, seed=0)
        found = dbcg.expectation(model, torch.clone, ROWS, checkpoint=folder / method, **options)
        derived = found.derive(lambda means, weights=weights: (means * weights).sum(-1))
        yield found.mean, found.log_z, derived.mean, derived.standard_error, derived.trusted
        found.to_frame(), repr(derived), found.save(folder / "means.json"), dbcg.plot.curve(derived)
        model.to_frame(dbcg.sample(model, 2))


def best_states(device, folder):
    for method in ("exact", "annealed"):
        options = {"method": method, "impossible": "mark"} | SAMPLED
        cases = (spins(device), ROWS[:2]), (ward(device), {"f0": "yes"})
        for model, evidence in cases[: 1 + (method == "exact")]:
            found = dbcg.top_states(model, 2, evidence, **options)
            found += [dbcg.most_probable(model, evidence, each, **options) for each in (None, [2])]
            yield [(best.states, best.log_score, best.upper_bound) for best in found]
            dict(found[0]), repr(found[-1]), found[0].save(folder / "best.json")
    yield dbcg.most_probable(spins(device), method="bp").states


def training(device, _):
    couplings = numbers(device, 10).requires_grad_()
    for method in ("exact", "annealed", "bp"):
        layer = dbcg.nn.LogPartition(method=method, **SAMPLED).to(device)
        for evidence in (ROWS, ROWS):
            value = layer(dbcg.ising(couplings, edges=PAIRS), evidence)
            yield value, torch.autograd.grad(value.sum(), couplings)
            layer.load_state_dict(layer.state_dict())
    shares = dbcg.marginals(dbcg.ising(couplings, 0.5, PAIRS))[0]
    yield torch.autograd.grad(shares[1], couplings)


def phases(device, _):
    """Both modes are weighed."""
    edges, field = torch.combinations(torch.arange(10)), torch.tensor(0.01, device=device)
    layer = dbcg.nn.LogPartition(method="gibbs", sweeps=2, chains=16, seed=0)
    yield layer(dbcg.ising(1.0 + field, field.expand(10), edges=edges))


def learning(device, _):
    coat = dbcg.Node("Coat", NO_YES, numbers(device, 2, 2).softmax(1), ["Rain"])
    rain = dbcg.Node("Rain", NO_YES, coat.table, ["Rain[-1]"])
    model = dbcg.unroll([rain, coat], [dbcg.Node("Rain", NO_YES, [0.5, 0.5])], 4)
    for seen in (ROWS[:2, :2].to(device), dbcg.LogLikelihood(numbers(device, 2, 2, 2))):
        evidence = dbcg.evidence_over_time(model, {"Coat": seen}, lengths=[2, 1])
        fitted = dbcg.fit(model, evidence, iterations=1).model
        yield dbcg.filtered(fitted, evidence)[2], dbcg.marginals(fitted, evidence).over_time("Coat")
        yield dbcg.most_probable(model, evidence).over_time("Rain")


def joining(device, _):
    model = dbcg.ising(numbers(device, 2), numbers(device, 4), [(0, 1), (2, 3)])
    graphs, layer = torch.tensor([0, 0, 1, 1]).to(device), dbcg.nn.LogPartition(sweeps=2, seed=0)
    yield dbcg.log_partition(model, graphs=graphs), model.log_score([0] * 4, graphs=graphs)
    yield layer(model, graphs=graphs, start=ROWS[:, :4].abs().to(device)), layer.states
    yield dbcg.marginals(dbcg.Model([2] * 9, [dbcg.CountFactor(range(9), numbers(device, 10))]))[0]


def compressing(device, _):
    """With cuts and a crossing."""
    options = {"method": "compressed", "bond": 2, "sweeps": 1, "seed": 0}
    result = dbcg.marginals(spins(device), ROWS.to(device), **options)
    yield result[2], result.standard_errors[2], result.trusted
    yield dbcg.sample(spins(device), 2, **options | {"bond": 4})


def constraints(device, _):
    """With swaps, a repair, deep entries and a running total."""
    options = SAMPLED | {"alpha": 0, "beta": 0, "sweeps": 2}
    differ = dbcg.FactorStack(PAIRS[:2], -1e4 * torch.eye(3).to(device))
    yield dbcg.marginals(dbcg.Model([3] * 3, [differ]), method="annealed", **options)[0]
    count = dbcg.CountFactor(range(9), (torch.arange(10) == 4).log().to(device))
    yield dbcg.marginals(dbcg.Model([2] * 9, [count]), method="gibbs", **options)[0]


def tagging(device, _):
    torch.manual_seed(0)
    crf, emissions = dbcg.nn.CRF(3, forbidden_ends=[0]), numbers(device, 4, 2, 3).requires_grad_()
    scores = {name: value.to(device) for name, value in crf.state_dict().items()}
    crf.load_state_dict(scores, assign=True)
    mask, tags = (emissions[..., 0] < 0.5).long(), torch.tensor([[1, -1]] * 4).to(device)
    for labels in (tags, tags.abs(), emissions > -2):
        value = crf(emissions, labels, mask, "token_mean")
        yield value, torch.autograd.grad(value, [emissions, *crf.parameters()])
    yield crf.marginals(emissions, mask)
    crf.decode(emissions, mask), crf.top_paths(emissions, 2)


CALLS = building, marginals, results, draws, best_states, training, phases, constraints, tagging
CALLS += (compressing, learning, joining)


def answers(call, device):
    with tempfile.TemporaryDirectory() as folder:
        return torch.utils._pytree.tree_leaves([*call(device, Path(folder))])


def faults(call, is_mps):
    from emulated_device import DEVICE, emulated

    expected = answers(call, torch.device("cpu"))
    with emulated(is_mps) as broken:
        found = answers(call, DEVICE)
    yield from sorted(broken)
    for number, (mine, theirs) in enumerate(zip(found, expected, strict=True)):
        if mine.device != DEVICE or mine.shape != theirs.shape:
            yield f"answer {number} is on {mine.device}, with shape {tuple(mine.shape)}"
        elif is_mps and not torch.allclose(mine.host.double(), theirs.double(), 1e-4, 1e-5):
            yield f"answer {number} differs from the CPU's, where it was computed"


if __name__ == "__main__":
    matplotlib.use("agg")
    warnings.simplefilter("ignore")
    # Every operation is checked in Python, and more steps add no new one.
    trials.BRIEF_STEPS = persistent._FIRST_STEPS = repair._STEP = 2
    check.BRIEF_STEPS = 1
    if is_mps := sys.argv[1] == "mps":
        from dbcg_torch._model import tensors

        tensors._WITHOUT_FLOAT64.add("card")
    for call in CALLS:
        try:
            print(call.__name__, *faults(call, is_mps), sep="\n")
        except Exception:
            traceback.print_exc(file=sys.stdout)
