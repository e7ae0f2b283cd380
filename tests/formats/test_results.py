"""Result files."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import noisy_copy

import dbcg_torch as dbcg
from dbcg_torch._formats.solutions import read_log_z, read_marginals, read_query
from dbcg_torch._formats.text.source import Source


@pytest.mark.parametrize(
    "text",
    [
        "MAR\n2 2 0.1 0.9 2 0 1",
        "MAR\n1\n2 2 0.1 0.9 2 0 1",
        "MAR\n2 2 .5 .5 2 .5 .5\n-BEGIN-\n2 2 0.1 0.9 2 0 1",
        "PR\n-1.2 (6e-2)\nSTATUS\ntrue: Consistent\nMAR\n2 2 0.1 0.9 2 0 1",
    ],
)
def test_the_last_solution_of_a_result_file_counts(text):
    assert read_marginals(Source("r", text), noisy_copy()).tolist() == pytest.approx(
        [0.1, 0.9, 0, 1]
    )


def test_written_results_read_back(tmp_path):
    result = dbcg.marginals(noisy_copy(), {1: 1})
    for name in ("r.MAR", "r.json", "r.PR"):
        result.save(tmp_path / name)
    sources = [Source(n, (tmp_path / n).read_text()) for n in ("r.MAR", "r.json", "r.PR")]
    for source in sources[:2]:
        assert read_marginals(source, noisy_copy()).tolist() == pytest.approx(
            [14 / 38, 24 / 38, 0, 1]
        )
    assert float(sources[2].text.split()[1]) == pytest.approx(math.log10(0.38))
    assert read_log_z(sources[2]) == pytest.approx(math.log(0.38))


def test_a_failed_write_leaves_the_old_file(write, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = write("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(dbcg.InputError, match="No space"):
        dbcg.save(noisy_copy(), path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


@given(st.lists(st.integers(0, 29), unique=True), st.sampled_from([" ", "\t", "\r\n", " # a\n"]))
def test_a_query_file_lists_variables_in_order(variables, gap):
    text = gap.join(map(str, [len(variables), *variables])) + gap
    assert read_query(Source("q", text), dbcg.Model([2] * 30, [])) == variables


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "number of"),
        ("2 0", "2 were"),
        ("1 2", "outside"),
        ("2 1 1", "twice"),
        ("1 0 1", "more"),
    ],
)
def test_a_wrong_query_file_is_refused(text, cause):
    with pytest.raises(dbcg.InputError, match=cause):
        read_query(Source("q", text), noisy_copy())
