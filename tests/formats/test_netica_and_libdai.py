"""Netica's and libDAI's files. `test_models.py` has what all formats share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import random_model
from samples import DNE, DRY, FG

import dbcg_torch as dbcg


def with_node(fields):
    return DNE.removesuffix("};\n") + f"node New {{ {fields} }};\n}};"


@given(st.integers(0, 999), st.lists(st.integers(0, 10**6), min_size=4, max_size=4, unique=True))
def test_a_factor_graph_has_the_first_variable_fastest_under_any_labels(write, number, labels):
    model = random_model(number, 4, 6, zeros=0.5)
    factors = [
        *model.factors,
        *(dbcg.Factor([v], [0.0] * model.cardinalities[v]) for v in range(4)),
    ]
    lines = [[len(factors)]]
    for factor in factors:
        values = factor.log_values.exp().numpy().ravel("F")
        lines += [[len(factor.scope)], [labels[v] for v in factor.scope], factor.log_values.shape]
        lines += [[np.count_nonzero(values)], *([n, values[n]] for n in values.nonzero()[0][::-1])]
    loaded = dbcg.load(write("\n".join(" ".join(map(str, line)) for line in lines)))
    assert loaded.variables == tuple(map(str, sorted(labels)))
    names = [*map(str, labels)]
    np.testing.assert_allclose(dbcg.joint(loaded, names), dbcg.joint(model, range(4)), atol=1e-12)


@given(st.integers(0, 999), st.lists(st.integers(1, 3), min_size=1, max_size=4), st.booleans())
def test_a_netica_table_has_the_child_fastest_nested_or_flat(write, number, sizes, is_flat):
    table = np.random.default_rng(number).dirichlet([1] * sizes[-1], sizes[:-1])
    names = [f"v{n}" for n in range(len(sizes))]
    listed = str((table.ravel() if is_flat else table).tolist()).translate({91: "(", 93: ")"})
    nodes = [f"node v{n} {{ numstates = {size};" for n, size in enumerate(sizes)]
    nodes[:-1] = [f"{a} functable = #0; }};" for a in nodes[:-1]]
    nodes[-1] += f"parents = ({', '.join(names[:-1])}); probs = {listed}; }};"
    model = dbcg.load(write(f"bnet n {{ {' '.join(nodes)} }};"))
    np.testing.assert_allclose(model.factors[-1].log_values.exp(), table)


@pytest.mark.parametrize(
    ("fields", "states"),
    [
        ("states = (go, wait); functable = (wait, go);", ("go", "wait")),
        ('statetitles = ("a b", "c"); functable = (#1, #0);', ("a b", "c")),
        ("discrete = TRUE; levels = (2, 0.5); functable = (0.5, 2);", ("2", "0.5")),
        (
            "discrete = FALSE; levels = (0, 9, INFINITY); functable = (9, 0);",
            ("0 to 9", "9 to INFINITY"),
        ),
        ("discrete = FALSE; levels = (9, 5, 0); functable = (4.5, 9);", ("9 to 5", "5 to 0")),
        ("numstates = 2; probs = ((@imposs, 1), (1, @imposs));", ("0", "1")),
    ],
)
def test_the_states_and_functions_of_netica_nodes(write, fields, states):
    model = dbcg.load(write(with_node(f"parents = (Wet); {fields}")))
    assert model.states("New") == states
    assert dbcg.marginals(model)["New"].tolist() == pytest.approx([1 - DRY, DRY])


@pytest.mark.parametrize(
    ("fields", "warning", "expected"),
    [
        ("", "'New' has no table", 0.5),
        ('equation = "New (Wet) = Wet";', "turn its equation into a table", 0.5),
        ("probs = ((1, 0), (@undef, @undef));", "uniform there", (1 + DRY) / 2),
        ("functable = (a, @undef);", "uniform there", (1 + DRY) / 2),
        ("functable = (a, b); evidence = #1;", "not applied unless you pass it: 'New=b'", DRY),
        ("functable = (a, b); likelihood = (1, 0);", "a likelihood on New", DRY),
    ],
)
def test_what_a_netica_file_leaves_open_is_pointed_out(write, fields, warning, expected):
    with pytest.warns(UserWarning, match=warning):
        model = dbcg.load(write(with_node(f"states = (a, b); parents = (Wet); {fields}")))
    assert float(dbcg.marginals(model)["New"][0]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (with_node("kind = DECISION; states = (a, b);"), "'New' is a 'decision' node"),
        (with_node("kind = UTILITY; discrete = FALSE;"), "'New' is a 'utility' node"),
        (with_node("discrete = FALSE;"), "a continuous node needs levels"),
        (with_node("numstates = 99999999999;"), "1 to 10,000,000 states"),
        (with_node("states = (a); parents = (Wet); delays = (1);"), "time delay"),
        (with_node("states = (a); parents = (Sun);"), "'Sun' is not declared"),
        (with_node("states = (a); functable = b;"), "no state for the value 'b'"),
        (with_node("states = (a); states = (b);"), "'states' is given twice"),
        (DNE.replace("0.25, 0.75", "0,25, 0,75"), "4 numbers where 2"),
        (DNE.replace("(Chance)", "(Other)"), "class 'Other'"),
        (DNE[:-4], "found the end of the file"),
        (DNE + DNE, "after one network"),
        (FG.replace("3 2\n", "3 3\n"), "line 16: variable 0 has 3 states .*, 2 before"),
        (FG.replace("9 4 0\n", "9 4 4\n"), "factor 2 repeats a variable"),
        (FG.replace("1 0.75", "2 0.75"), "cells 0 to 1, and no cell '2'"),
        (FG.replace("1 0.75", "0 0.75"), "cell 0 twice"),
        (FG.replace("0.75", "-0.75"), "line 8: libDAI factor 0: the entry -0.75 is negative"),
        (FG[:-8], "the file ends"),
        ("1 1 0 2 0", "factor 0 is all zeros"),
        ("1 2 0 1 99999 99999 0", "past 33,554,432 cells"),
        ("1 99999 0", "the limit is 10,000"),
        ("0", "needs 1 to"),
    ],
    ids=lambda value: value[:25] if len(value) < 60 else "",
)
def test_a_broken_file_names_the_cause(write, text, cause):
    with pytest.raises(dbcg.InputError, match=rf"broken\.txt.*{cause}"):
        dbcg.load(write(text, "broken.txt"))


def last_node(write, fields):
    model = dbcg.load(
        write(f"bnet n {{ node A {{ numstates = 2; probs = (#1); }}; node B {{ {fields} }}; }};")
    )
    return model.states("B"), model.factors[-1].log_values.exp().tolist()


@pytest.mark.parametrize(
    ("fields", "states", "table"),
    [
        ("numstates = 2; probs = (#0);", ("0", "1"), [1, 0]),
        ("states = (a, b); parents = (A); probs = ((0, 1), a);", ("a", "b"), [[0, 1], [1, 0]]),
        ('numstates = 3; statetitles = (, , "x"); probs = (#2);', ("0", "1", "2"), [0, 0, 1]),
        ('statetitles = ("x", , ); probs = (#2);', ("0", "1", "2"), [0, 0, 1]),
        ('numstates = 2; statetitles = ("x"); probs = (#1);', ("0", "1"), [0, 1]),
        ('statetitles = ("on \\\n\t\tand on", "\\\\"); probs = (#1);', ("on and on", "\\"), [0, 1]),
        ("discrete = FALSE; levels = (0, 0, 5); functable = 0;", ("0 to 0", "0 to 5"), [1, 0]),
        ("discrete = FALSE; levels = (5, 0, 0); functable = 0;", ("5 to 0", "0 to 0"), [0, 1]),
    ],
)
def test_neticas_short_forms(write, fields, states, table):
    assert last_node(write, fields) == (states, table)


@pytest.mark.parametrize(
    ("fields", "link"),
    [
        ("parents = (A, DISCONNECTED);", "DISCONNECTED"),
        ("node Cut { kind = DISCONNECTED; numstates = 2; }; parents = (Cut);", "Cut"),
    ],
)
def test_a_disconnected_link_is_refused_by_name(write, fields, link):
    with pytest.raises(dbcg.InputError, match=f"link '{link}' into 'B' is disconnected"):
        last_node(write, f"numstates = 2; {fields}")
