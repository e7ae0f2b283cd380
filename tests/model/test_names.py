"""Finding variables and states."""

import pytest
from oracle import noisy_copy

import dbcg_torch as dbcg


@pytest.mark.parametrize(
    ("evidence", "cause"),
    [
        ({"rian": "yes"}, "no variable 'rian'; valid names: 'rain', 'level'"),
        ({"rain": "Yes"}, "no state 'Yes'; valid names: 'no', 'yes'"),
        ({"rain": 2}, "no state at index 2"),
        ({"rain": -1}, "no state at index -1"),
        ({"rain": True}, "ambiguous"),
        ({"level": 0}, "ambiguous"),
        ({"rain": [0, 1]}, "ambiguous"),
        ({"rain": [0.5, -1.0]}, "negative"),
        ({"rain": [0.5, 0.2, 0.3]}, "each of its 2 states"),
        ({"rain": 0.5}, "a name or an index"),
        ("file.evid", "load_evidence"),
    ],
)
def test_bad_evidence_is_explained(evidence, cause):
    model = noisy_copy(variables=["rain", "level"], states=[["no", "yes"], ["1", "0"]])
    with pytest.raises(dbcg.InputError, match=cause):
        dbcg.marginals(model, evidence)


def test_a_misspelling_among_many_names_gets_the_nearest():
    model = dbcg.Model([2] * 21, [], variables=[*map(str, range(20)), "Pressure"])
    with pytest.raises(dbcg.InputError, match="nearest names: 'Pressure'"):
        dbcg.marginals(model)["presure"]


@pytest.mark.parametrize(
    "names", [("1", "0"), ("5", "4"), ("None", "NA"), ("<7.5", ">=7.5"), ("False", "True")]
)
def test_state_names_are_never_read_as_values(names):
    result = dbcg.marginals(noisy_copy(states=[names, names]), {1: names[1]})
    assert float(result[0][1]) == pytest.approx(24 / 38)
