"""Reading evidence files."""

import pytest
from samples import BIF

import dbcg_torch as dbcg


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", {}),
        ("0\n", {}),
        ("1\n0\n", {}),
        ("1\n2\n1", {"Wet": "yes"}),
        ("/* Evidence */\n2 0 0\n2 1", {"Rain": "none", "Wet": "yes"}),
        ("1\n2 0 0 2 1", {"Rain": "none", "Wet": "yes"}),
        ("2\n1 2 1\n1 2 0", [{"Wet": "yes"}, {"Wet": "no"}]),
        ('{"Rain": ">=7.5"}', {"Rain": ">=7.5"}),
    ],
)
def test_evidence_files(write, text, expected):
    assert dbcg.load_evidence(write(text, "e"), dbcg.load(write(BIF))) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2 0 0 2", "needs 4 numbers"),
        ("1 3 0", "no variable 3; valid are 0 to 2"),
        ("1 0 2", "'Rain' has no state 2"),
        ("2 0 0 0 1", "impossible"),
        ('{"Wet": "no", "Wet": "yes"}', "two values"),
        ('{"Wet": true}', "ambiguous"),
        ('{\n"Wet": no}', "line 2: not valid JSON"),
        ("[" * 10**5, "nested too deeply"),
    ],
    ids=range(8),
)
def test_bad_evidence_files(write, text, cause):
    with pytest.raises(dbcg.InputError, match=cause):
        dbcg.load_evidence(write(text, "e"), dbcg.load(write(BIF)))
