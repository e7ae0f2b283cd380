"""The pictures."""

import matplotlib.pyplot as plt
import pytest
import torch
from builders import weather
from places import ROOT

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass


def test_plots_show_the_results_numbers():
    model = spin_glass(5, 2.0)
    result = dbcg.marginals(model, method="dbcg", sweeps=50, alpha=2, beta=1, seed=0)
    bars = dbcg.plot.marginals(result, [3]).axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx(result[3].tolist())
    (line,) = dbcg.plot.convergence([result]).axes[0].lines
    assert list(line.get_ydata()) == [one.standard_error for one in result.rounds]
    assert len(dbcg.plot.convergence({"a": result}, dbcg.marginals(model)).axes[0].lines) == 1
    hollow = dbcg.plot.partition(result, rounds=[-1]).axes[0].collections[3]
    assert len(hollow.get_offsets()) == len(result.rounds[-1].partition.collapsed)
    matrix = dbcg.plot.dependence(result).axes[0].images[0].get_array()
    assert matrix.shape == (25, 25) and (matrix == matrix.T).all() and matrix.max() > 0.1
    with pytest.raises(dbcg.InputError, match="no rounds"):
        dbcg.plot.partition(dbcg.marginals(model))
    plt.close("all")


def test_plots_say_what_they_leave_out():
    model = spin_glass(9, 0.5)
    result = dbcg.marginals(model, [{0: 1}, {40: 0}])
    title = dbcg.plot.marginals(result, row=1).axes[0].get_title("left")
    assert "first 20 of 81" in title and "Row 1 of a batch of 2" in title
    ax = dbcg.plot.network(result, [40], row=1).axes[0]
    names = {text.get_text() for text in ax.texts if text.get_weight() == "bold"}
    assert {"40", "39", "31", "22"} < names and "0" not in names
    assert "13 of 81" in ax.get_title("left") and "Evidence" in ax.get_title("left")
    plt.close("all")


@pytest.mark.parametrize("name", ["garden", "alarm", "hailfinder"])
def test_a_network_has_an_arrow_for_each_parent_and_no_label_on_another(name, request):
    folder = (
        ROOT / "docs" if name == "garden" else request.getfixturevalue("benchmarks") / "networks"
    )
    model = dbcg.load(next(folder.glob(f"{name}.bif*")))
    figure = dbcg.plot.network(dbcg.marginals(model))
    figure.draw_without_rendering()
    arrows = [patch for patch in figure.axes[0].patches if hasattr(patch, "get_arrowstyle")]
    assert len(arrows) == sum(len(model.parents(v)) for v in model.variables)
    boxes = [text.get_window_extent().padded(-1) for text in figure.axes[0].texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    plt.close("all")


def test_a_curve_is_sorted_by_temperature_and_marks_doubtful_points(seed):
    model = dbcg.ising(3.0, edges=torch.combinations(torch.arange(8)))
    options = {"temperatures": [300, 1, 200], "method": "gibbs", "sweeps": 200, "seed": seed}
    found = dbcg.expectation(model, lambda states: states[..., 0], **options)
    ax = dbcg.plot.curve({"$x$": found}).axes[0]
    line, dots, crosses = ax.lines
    assert line.get_xdata().tolist() == [1, 200, 300]
    assert line.get_ydata().tolist() == found.mean[[1, 2, 0]].tolist()
    assert (dots.get_xdata().tolist(), crosses.get_xdata().tolist()) == ([200, 300], [1])
    (_, low), (_, high) = ax.collections[0].get_segments()[0]
    assert high - low == pytest.approx(4 * float(found.standard_error[1]))
    assert "did not converge" in ax.get_title("left")


def test_a_curve_says_what_it_leaves_out_or_lacks():
    model = dbcg.ising(torch.rand(9, 1), edges=[(0, 1)])
    ax = dbcg.plot.curve(dbcg.marginals(model, temperatures=[1, 2])).axes[0]
    assert "first 7" in ax.get_title("left") and "log Z" in ax.get_ylabel()
    with pytest.raises(dbcg.InputError, match="temperatures="):
        dbcg.plot.curve(dbcg.marginals(model))
    with pytest.raises(dbcg.InputError, match="needs an Expectation"):
        dbcg.plot.curve(model)


@pytest.mark.parametrize("method", ["exact", "annealed"])
def test_a_node_is_drawn_over_time_with_its_evidence(method):
    rows = [{}, {"Rain[2]": "yes", "Coat[4]": "no"}]
    result = dbcg.marginals(weather(6), rows, method=method, sweeps=50, seed=0)
    ax = dbcg.plot.over_time(result, "Rain", row=1).axes[0]
    _, yes, seen = ax.lines
    assert yes.get_ydata().tolist() == result.over_time("Rain")[1, :, 1].tolist()
    assert seen.get_xdata().tolist() == [2] and len(ax.collections) == 2 * (not result.exact)
    plt.close("all")


def test_an_intervention_shows_and_loses_its_arrows():
    before, after = (
        dbcg.plot.network(model).axes[0] for model in (weather(2), weather(2).do({"Rain[1]": 1}))
    )
    assert "do(Rain[1])" in [text.get_text() for text in after.texts]
    assert len(after.patches) == len(before.patches) - 1 and "green" in after.get_title("left")
    plt.close("all")
