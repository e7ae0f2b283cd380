"""The `dbcg` command."""

import csv
import io
import json
import math
import subprocess
import sys

import numpy as np
import pytest
from builders import clinic
from oracle import (
    noisy_copy,
)
from samples import BIF, DRY, UAI

import dbcg_torch as dbcg

pytestmark = pytest.mark.filterwarnings("always")


def test_json_has_every_field_and_every_variable(command, write):
    status, output, messages = command(
        "marginals", write(UAI), "--observe", "2=0", "--format", "json"
    )
    result = json.loads(output)
    assert (status, messages) == (0, "")
    assert (result["method"], result["exact"], result["converged"]) == ("exact", True, True)
    assert result["log_z"] == pytest.approx(math.log(DRY))
    assert result["marginals"]["2"] == {"0": 1, "1": 0} and len(result["marginals"]) == 3
    assert {"seconds", "chains", "sweeps"} <= result.keys()


def test_a_sampled_run_reports_its_trust_and_warns_once(command, write):
    arguments = "--method gibbs --sweeps 2 --chains 8 --format json".split()  # noqa: SIM905
    status, output, messages = command("marginals", write(BIF), *arguments)
    result = json.loads(output)
    assert (status, result["converged"], result["log_z"], result["sweeps"]) == (0, False, None, 2)
    assert result["standard_errors"]["Wet"].keys() == result["marginals"]["Wet"].keys()
    assert result["r_hat"].keys() == result["ess"].keys() == result["marginals"].keys()
    assert messages.count("\n") == 1 and "warning: not converged" in messages


def test_a_state_may_hold_an_equals_sign_and_a_query_limits_the_output(command, write):
    _, output, _ = command("marginals", write(BIF), "--observe", "Rain=>=7.5", "--query", "Wet")
    assert [line.split() for line in output.splitlines()[2:]] == [
        ["Wet", "no", "0.45"],
        ["Wet", "yes", "0.55"],
    ]


def test_an_unused_evidence_file_is_pointed_out(command, write):
    model, evidence = write(UAI, "m.uai"), write("1 2 0", "m.uai.evid")
    assert "m.uai.evid exists but is not used" in command("marginals", model)[2]
    assert command("marginals", model, "--evidence", evidence)[2] == ""


def test_output_and_reference(command, write, tmp_path):
    model, saved = write(UAI), tmp_path / "result.MAR"
    assert command("marginals", model, "--output", saved) == (0, "", "")
    _, output, _ = command(
        "marginals", model, "--reference", saved, "--observe", "0=1", "--format=json"
    )
    distance = math.sqrt(1 - math.sqrt(0.45 * DRY) - math.sqrt(0.55 * (1 - DRY)))
    assert json.loads(output)["error"] == pytest.approx(distance / 2, abs=1e-6)


def test_names_stay_text_in_csv_and_terminals(command, write):
    model = write(BIF.replace("Wet", '"=cmd()\x1b[2J"'))
    rows = list(csv.reader(io.StringIO(command("marginals", model, "--format", "csv")[1])))
    assert rows[-1][:2] == ["'=cmd()\\x1b[2J", "yes"] and rows[2][1] == ">=7.5"
    assert "\x1b" not in command("marginals", model)[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.uai"], "cannot read missing.uai"),
        (["{model}", "--method", "magic"], "'magic' is not one of"),
        (["{model}", "--time", "-1"], "time must be a positive"),
        (["{model}", "--time", "1", "--sweeps", "1"], "not both"),
        (["{model}", "--observe", "Wet"], "NAME=STATE"),
        (["{model}", "--observe", "Wet=damp"], "valid names: 'no', 'yes'"),
        (["{model}", "--observe", "Wet=no", "--observe", "Wet=yes"], "impossible"),
        (["{model}", "--query", "wet"], "no variable 'wet'"),
        (["{model}", "--evidence", "{samples}", "--format", "uai"], "holds 2 samples"),
        (["{model}", "--output", "{model}"], "would overwrite"),
        (
            ["{model}", "--output", "{model}/x", "--method", "gibbs", "--time", "999"],
            "cannot write",
        ),
        (["{model}", "--format", "pr", "--method", "gibbs"], "gives no log Z"),
        (["{model}", "--device", "cuda:99"], "cannot use device"),
        (["{model}", "--memory", "1kB"], "memory budget"),
    ],
)
def test_a_mistake_gets_one_line(command, write, arguments, cause):
    files = {"model": write(BIF), "samples": write("2 1 2 1 1 2 0", "e")}
    status, output, messages = command("marginals", *(a.format(**files) for a in arguments))
    assert status and not output
    assert messages.count("\n") == 1 and cause in messages


def test_inspect(command, write):
    status, output, _ = command("inspect", write(BIF), "--alpha", "1")
    assert status == 0 and "alpha = 1" in output and "would answer exactly" in output


def test_the_demo_shows_every_sampler(command, monkeypatch):
    monkeypatch.setattr("dbcg_torch._cli.comparison._SECONDS", 0.2)
    status, output, _ = command("demo")
    errors = {line.split()[0]: float(line.split()[1]) for line in output.splitlines()[-5:]}
    assert status == 0 and list(errors) == ["gibbs", "sbg", "sbcg", "dbcg", "annealed"]
    assert all(0 < error < 1 for error in errors.values())


def test_help_does_not_import_torch():
    arguments = [sys.executable, "-X", "importtime", "-m", "dbcg_torch", "marginals", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--observe" in done.stdout and "click" in imported and "torch" not in imported


def test_the_command_answers_each_row_of_a_csv(command, write, tmp_path):
    dbcg.save(clinic([[1, 0], [0.2, 0.8]]), path := tmp_path / "clinic.bif")
    arguments = (
        "marginals",
        path,
        "--evidence",
        write(",Test,Ill\nann,pos,no\n=bob,pos,\n", "a.csv"),
    )
    status, _, message = command(*arguments)
    assert status == 1 and "row 'ann'" in message
    rows = json.loads(command(*arguments, "--impossible=mark", "--format=json")[1])
    assert [(row["batch"], row["impossible"]) for row in rows] == [("ann", True), ("=bob", False)]
    assert rows[1]["marginals"]["Ill"] == {"no": 0, "yes": 1}
    assert "'=bob,Ill,yes,1.0,False" in command(*arguments, "--impossible=mark", "--format=csv")[1]
    status, _, message = command(
        "marginals", path, "--evidence", write("Test\nneg\npso\n", "b.csv")
    )
    assert status == 1 and "b.csv, line 3" in message


def test_the_command_writes_every_format(command, tmp_path):
    dbcg.save(noisy_copy(), path := tmp_path / "copy.uai")
    outputs = {
        form: command("most-probable", path, "--observe", "1=1", "--format", form)[1]
        for form in ("json", "csv", "uai", "table")
    }
    found = json.loads(outputs["json"])
    assert found["states"] == {"0": "1", "1": "1"} and found["exact"] is True
    assert found["log_score"] == pytest.approx(np.log(0.24))
    assert outputs["csv"] == "variable,state\n0,1\n1,1\n" and outputs["uai"] == "MPE\n2 1 1\n"
    assert outputs["table"].startswith("proved best")


def test_over_takes_names_or_a_query_file_and_writes_mmap(command, write):
    model, query = write(BIF), write("1\n2\n", "wet.uai.query")
    expected = dbcg.most_probable(dbcg.load(model), variables=["Wet"])
    for over in ("Wet", query):
        _, output, _ = command("most-probable", model, "--over", over, "--format", "uai")
        assert output == f"MMAP\n1 2 {int(expected.states)}\n"


def test_query_limits_what_is_shown_of_the_variables_in_over(command, write):
    arguments = "most-probable", write(BIF), "--query", "Rain", "--format", "json", "--over"
    assert [*json.loads(command(*arguments, "Wet,Rain")[1])["states"]] == ["Rain"]
    status, _, messages = command(*arguments, "Wet")
    assert status == 1 and "which --over sums out" in messages
