"""The code in the notebooks and the scripts."""

import re
import subprocess
import sys

import nbclient
import nbformat
import numpy as np
import pytest
from oracle import noisy_copy
from places import ROOT
from processes import Python

import dbcg_torch as dbcg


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


def test_a_parity_check_code_mends_nearly_every_wrong_bit(seed):
    output = script("scripts/examples/decode_ldpc.py", "--noise=0.7", f"--seed={seed}")
    received, decoded = map(float, re.findall(r"\d\.\d+", output))
    # A bit flips with probability Φ(-1 / 0.7), and the mean of 100,800 varies by 0.0008. This noise
    # is far below the code's threshold of 0.88, so under one frame in a thousand is lost.
    assert received == pytest.approx(0.0766, abs=0.005) and decoded < 0.004


def test_every_detection_is_shared_out_among_the_tracks(tmp_path):
    output = script("scripts/examples/associate_tracks.py", tmp_path / "tracks.png", "--time=1")
    assert "1.00 at least" in output and (tmp_path / "tracks.png").stat().st_size > 10_000


def test_the_benchmark_script_prints_a_board(tmp_path):
    dbcg.save(noisy_copy(), tmp_path / "copy.uai")
    (tmp_path / "copy.uai.MAR").write_text("MAR 2 2 1 0 2 0.62 0.38")
    error = np.sqrt(1 - np.sqrt(0.7)) / 2
    # It starts processes of its own, which one of `Python`'s may not.
    arguments = [sys.executable, ROOT / "scripts/benchmarks/benchmark.py", tmp_path]
    assert f"| **Board** | **{error:.2g}** |" in subprocess.check_output(arguments, text=True)


def test_a_potts_model_learns_which_letters_go_together(tmp_path):
    (tmp_path / "pairs.fasta").write_text(">one\nACD\nE\n>other\nWYV-\n" * 20)
    arguments = tmp_path / "pairs.fasta", tmp_path / "fit.png", "--chains=256"
    report, _, *drawn = script("scripts/examples/fit_protein.py", *arguments).splitlines()
    assert float(report.split()[3]) >= 0.9 and [*map(len, drawn)] == [4] * 5
