"""Evidence as CSV."""

import contextlib
import csv
import io

import pandas as pd
import pytest
from builders import clinic
from hypothesis import given
from hypothesis import strategies as st

import dbcg_torch as dbcg


@pytest.mark.parametrize(
    "content",
    [
        "Test,Ill\npos,\n,yes\n",
        "\ufeffsep=;\r\nTest;Ill;\r\npos;NA;\r\n?; yes ;\r\n\r\n",
        '"","Test","Ill"\n"1","pos",NA\n"2",NA,"yes"',
        "TEST,ill\nPos,\n  \n,YES\n",
        "Test\tIll\npos\t\n\tyes\n".encode("utf-16"),
    ],
)
def test_csv_as_people_save_it(content, write):
    assert dbcg.load_evidence(write(content, "rows.csv"), clinic()) == [
        {"Test": "pos"},
        {"Ill": "yes"},
    ]


@given(text=st.text(',;\t"\n Testpo1', max_size=30))
def test_any_csv_gives_evidence_or_an_error(text, write):
    with contextlib.suppress(dbcg.InputError):
        rows = dbcg.load_evidence(write(f"Test{text}", "rows.csv"), clinic())
        assert all(row in ({}, {"Test": "pos"}) for row in rows)


@given(
    names=st.lists(
        st.text('a,;"\n é', min_size=1, max_size=4).map(lambda s: f"<{s}>"),
        min_size=2,
        max_size=2,
        unique=True,
    ),
    delimiter=st.sampled_from(",;\t"),
)
def test_quoted_names_survive_csv(names, delimiter, write):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(
        [["Ill", "Test"], ["no", names[1]]]
    )
    rows = dbcg.load_evidence(write(text.getvalue(), "rows.csv"), clinic(states=names))
    assert rows == [{"Ill": "no", "Test": names[1]}]


@pytest.mark.parametrize("name", ["rows.csv", "rows.txt"])
@pytest.mark.parametrize(
    "title",
    ["Cases of May", "# from the clinic, Test\n# second\n", "Cases;;\n;;", "Cases,,Ill or not"],
)
def test_lines_above_a_csv_header_are_skipped(title, name, write):
    rows = dbcg.load_evidence(write(f"{title}\nTest;Ill\npos;\nneg;no\n", name), clinic())
    assert rows == [{"Test": "pos"}, {"Test": "neg", "Ill": "no"}]
    with pytest.raises(dbcg.InputError, match="no variable 'Il'"):
        dbcg.load_evidence(write(f"{title}\nTest;Il\npos;\n", name), clinic())


def test_a_row_of_numbered_states_is_not_taken_for_the_header(write):
    with pytest.raises(dbcg.InputError, match=r"line 1.*no variable 'x'"):
        dbcg.load_evidence(write("x,y\n0,1\n1,1\n", "rows.csv"), dbcg.Model([2, 2], []))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r\r\n"])
def test_an_empty_cell_in_a_single_column_is_an_unobserved_row(end, write):
    text = end.join(["Test", "", "pos", " ", "neg", "", ""])
    rows = dbcg.load_evidence(write(text, "rows.csv"), clinic())
    assert rows == [{}, {"Test": "pos"}, {}, {"Test": "neg"}]


@pytest.mark.parametrize("as_frame", [False, True])
def test_other_columns_and_empty_rows_are_pointed_out(as_frame, write):
    def positives(text):
        path = write(text, "rows.csv")
        rows = pd.read_csv(path) if as_frame else dbcg.load_evidence(path, clinic())
        return dbcg.marginals(clinic(), rows)["Test"][:, 1].tolist()

    with pytest.warns(UserWarning, match="left out: 'id', 'Remarks', 'Ward'"):
        assert positives("id,Test,Remarks,Ward\n7,pos,again,A\n8,neg,,B\n") == pytest.approx([1, 0])
    with pytest.warns(UserWarning, match="last 2 rows are empty"):
        assert len(positives("Test,Ill\npos,\n,\n,\n")) == 3
    for slip in ("Ill,Tset", "Ill,Tests", "id,Remarks"):
        with pytest.raises(dbcg.InputError, match="no variable"):
            positives(f"{slip}\nno,pos\n")
