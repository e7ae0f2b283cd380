"""Views, frames, plots, and the examples that users read."""

import io
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest
from oracle import assert_frequencies, complete_model, enumerate_model, noisy_copy
from processes import Python

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass

ROOT = Path(__file__).parent.parent


def test_views_show_names_as_text():
    model = noisy_copy(variables=["<script>", "$\\bad$"])
    result = dbcg.marginals(model)
    for view in (model._repr_html_(), result._repr_html_()):
        assert "&lt;script&gt;" in view and "<script>" not in view
    assert "<table>" in dbcg.inspect(model)._repr_html_()
    assert repr(model) == "Model(variables=2, factors=2, cells=6)" and "0.38" in repr(result)
    dbcg.plot.marginals(result).savefig(io.BytesIO())


def test_a_result_is_a_mapping_and_a_frame():
    result = dbcg.marginals(noisy_copy(variables=["A", "B"]), [{"B": 1}, {}])
    assert list(result) == ["A", "B"] and "A" in result and "C" not in result
    frame = result.select(["A"]).to_frame()
    assert list(frame) == ["batch", "variable", "state", "probability"]
    assert frame.probability.tolist() == pytest.approx([14 / 38, 24 / 38, 0.7, 0.3])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("method", ["exact", "sbcg"])
def test_arviz_takes_the_draws(seed, method):
    import arviz

    model = complete_model(seed, strength=0.1)
    result = dbcg.marginals(model, {0: 1}, method=method, sweeps=400, alpha=2, beta=1, seed=seed)
    draws, truth = result.to_arviz(), enumerate_model(model, {0: 1})
    assert (draws["0"] == 1).all()
    assert_frequencies([draws["3"].mean()], truth.marginal(3)[1:], draws["3"].size)
    assert np.isfinite(arviz.ess(draws, var_names=["3"])["3"])
    assert arviz.plot_trace(arviz.convert_to_dataset(draws), var_names=["3"]) is not None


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


def test_the_notebooks_run_and_draw(tmp_path, monkeypatch):
    """In one kernel, which forgets its names after each, since starting one takes long."""
    monkeypatch.delenv("MPLBACKEND", raising=False)
    own = [nbformat.read(path, as_version=4) for path in sorted(ROOT.glob("notebooks/*.ipynb"))]
    forget = nbformat.v4.new_code_cell("%reset -f")
    joined = nbformat.v4.new_notebook(metadata=own[0].metadata)
    joined.cells = [cell for notebook in own for cell in (*notebook.cells, forget)]
    for cell in joined.cells:
        cell.pop("outputs", None)
    nbclient.NotebookClient(
        joined, timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute()
    for notebook in own:
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("number", range(3))
def test_a_readme_example_prints_what_it_says(number, monkeypatch, capsys):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[number]
    monkeypatch.chdir(ROOT)
    exec(code, {})
    assert capsys.readouterr().out.strip() == code.rpartition("# ")[2].strip()


def script(path, *arguments):
    process = Python(ROOT / path, *arguments)
    output, messages = process.streams()
    assert process.status == 0, messages
    return output


def test_a_crf_improves_the_denoiser(seed):
    output = script("scripts/examples/train_denoiser.py", "--steps=80", f"--seed={seed}")
    alone, with_crf = (
        list(map(float, re.findall(r"-?\d+\.\d+", line))) for line in output.splitlines()
    )
    assert with_crf[0] > alone[0] and with_crf[1] > alone[1]


def test_persistent_chains_recover_couplings(seed):
    output = script("scripts/examples/fit_ising.py", "--side=5", "--steps=100", f"--seed={seed}")
    # The data's own error is 0.011 a coupling, and the mean over 40 varies by an eighth of that.
    assert float(re.search(r"square error ([\d.]+)", output)[1]) < 0.025


def test_the_benchmark_script_prints_a_board(tmp_path):
    dbcg.save(noisy_copy(), tmp_path / "copy.uai")
    (tmp_path / "copy.uai.MAR").write_text("MAR 2 2 1 0 2 0.62 0.38")
    error = np.sqrt(1 - np.sqrt(0.7)) / 2
    # It starts processes of its own, which one of `Python`'s may not.
    arguments = [sys.executable, ROOT / "scripts/benchmarks/benchmark.py", tmp_path]
    assert f"| **Board** | **{error:.2g}** |" in subprocess.check_output(arguments, text=True)
