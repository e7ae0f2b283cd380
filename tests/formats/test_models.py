"""Reading model files."""

import gzip
import math
import re
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import noisy_copy, random_model
from samples import BIF, DRY, FORMATS, NET, NOISY_MAX, OLD_XMLBIF, UAI, XDSL, XMLBIF

import dbcg_torch as dbcg
from dbcg_torch._formats.solutions import read_marginals
from dbcg_torch._formats.text.source import Source

KEYWORDS = (
    r"\b(network|variable|type|discrete|probability|table|default|node|states|potential|data)\b"
)
SAVED_AS = {
    "plain": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "padded": lambda text: ("\n \n" + text.replace("\n", " \t\n")).encode(),
    "other case": lambda text: (
        re.sub(KEYWORDS, lambda m: m[0].upper(), text).replace("BAYES", "bayes").encode()
    ),
}
PIECES = [
    *'{}()[];,|"<>=%#/*\n \x00',
    "",
    "-1",
    "0",
    "1e999999",
    "9" * 30,
    "²",
    "٣",
    "table",
    "&a;",
]


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("kind", FORMATS)
def test_a_file_reads_the_same_however_it_was_saved(write, kind, saved_as):
    model = dbcg.load(write(SAVED_AS[saved_as](FORMATS[kind]), "misleading.UAI"))
    assert float(dbcg.marginals(model)[2][0]) == pytest.approx(DRY)
    if kind not in ("uai", "fg"):
        assert model.variables == ("Rain", "Météo", "Wet")
        assert model.states("Météo") == ("very dry", "12+", "Asy/Patch")


def test_a_guessed_code_page_is_reported_and_can_be_given(write):
    path = write(BIF.replace("Météo", "ДЖЛ").encode("cp1251"))
    with pytest.warns(UserWarning, match="line 5: not UTF-8"):
        dbcg.load(path)
    assert dbcg.load(path, encoding="cp1251").variables[1] == "ДЖЛ"


def test_uai_comments_unsorted_scopes_and_trailing_numbers(write):
    text = "c made by hand\nMARKOV # kind\n2\n2\t3\n1\n2 1 0 # unsorted\n6 1 2 3 4 5 6\n7 8"
    with pytest.warns(UserWarning, match="line 8: ignoring 2 words"):
        model = dbcg.load(write(text))
    assert dbcg.marginals(model)[0].tolist() == pytest.approx([9 / 21, 12 / 21])


def test_bayes_rows_are_not_renormalised(write):
    result = dbcg.marginals(dbcg.load(write("BAYES 2 2 2 2 2 0 1 1 0 4 .1 .1 .3 .3 2 .5 .5")))
    assert result[0].tolist() == pytest.approx([0.25, 0.75])


def test_a_bif_table_with_parents_has_the_child_slowest(write):
    table = "table 0.9 0.8 0.7 0.5 0.4 0.4 0.1 0.2 0.3 0.5 0.6 0.6;}"
    model = dbcg.load(write(BIF[: BIF.index("  (>=7.5")] + table))
    assert float(dbcg.marginals(model)["Wet"][0]) == pytest.approx(DRY)


def test_saving_and_loading_keeps_even_entries_beyond_float64(tmp_path):
    model = random_model(0, strength=900, zeros=0.5)
    dbcg.save(model, tmp_path / "m.uai.gz")
    for saved, loaded in zip(model.factors, dbcg.load(tmp_path / "m.uai.gz").factors, strict=True):
        assert saved.scope == loaded.scope
        torch.testing.assert_close(saved.log_values, loaded.log_values, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", ["m.LG", "m.lg.gz"])
def test_an_lg_file_holds_logarithms(write, name):
    path = write("MARKOV 1 3 1 1 0 3 -1 0 -inf", name)
    for _ in range(2):
        model = dbcg.load(path)
        assert model.factors[0].log_values.tolist() == [-1, 0, -math.inf]
        dbcg.save(model, path)
    with pytest.raises(dbcg.InputError, match="'nan' is not a finite logarithm"):
        dbcg.load(write("MARKOV 1 2 1 1 0 2 0 nan", name))


def test_the_old_xmlbif_tag_with_the_new_order_is_told_by_its_rows(write):
    model = dbcg.load(write(OLD_XMLBIF.split("<PROB")[0] + XMLBIF[XMLBIF.index("<DEF") :]))
    mixed = dbcg.load(write(XMLBIF.replace("DEFINITION", "PROBABILITY").replace('"0.3"', '""')))
    assert torch.equal(model.factors[2].log_values, mixed.factors[2].log_values)


def test_a_deterministic_xdsl_node(write):
    node = """<deterministic id="Mow"><state id="go" /><state id="wait" /><parents>Wet</parents>
        <resultingstates>wait go</resultingstates></deterministic></nodes>"""
    model = dbcg.load(write(XDSL.replace("</nodes>", node)))
    assert float(dbcg.marginals(model)["Mow"][1]) == pytest.approx(DRY)
    with pytest.raises(dbcg.InputError, match="'Mow' has no state 'stop'"):
        dbcg.load(write(XDSL.replace("</nodes>", node.replace("wait go", "wait stop"))))


def test_binned_states_keep_their_brackets(write):
    model = dbcg.load(write(BIF.replace("none", "[0_3]").replace(">=7.5", "_3_6]")))
    assert model.states("Rain") == ("[0_3]", "_3_6]")


@pytest.mark.parametrize(
    ("attributes", "states"),
    [
        ('subtype = number; states = ("" ""); state_values = (2 0.5);', ("2", "0.5")),
        ('subtype = number; states = ("0" "1"); state_values = (1 2);', ("1", "2")),
        ("subtype = interval; state_values = (0 9 infinity);", ("0 - 9", "9 - infinity")),
        ('subtype = boolean; states = ("" "");', ("false", "true")),
        ('states = ("" "");', ("0", "1")),
        ('states = ("1" "");', ("1", "1_")),
    ],
)
def test_the_names_of_hugin_states(write, attributes, states):
    text = f"node A {{ {attributes} }} potential (A) {{ data = (0.5 0.5); }}"
    assert dbcg.load(write(text)).states("A") == states


@pytest.mark.parametrize(
    ("data", "warning", "expected"),
    [
        ("data = (3 1);", "normalised; keep_rows", [0.75, 0.25]),
        ("", "no data, so it is uniform", [0.5, 0.5]),
        ("data = (1 -1e-7);", "within rounding of 0", [1, 0]),
    ],
)
def test_hugin_tables_that_are_mended_say_so(write, data, warning, expected):
    path = write(f'node A {{ states = ("a" "b"); }} potential (A) {{ {data} }}')
    with pytest.warns(UserWarning, match=warning):
        assert dbcg.load(path).factors[0].log_values.exp().tolist() == pytest.approx(expected)


def test_rows_of_counts_can_be_kept(write, command):
    path = write('node A { states = ("a" "b"); } potential (A) { data = (3 1); }')
    with pytest.warns(UserWarning, match="used as written"):
        assert float(dbcg.log_partition(dbcg.load(path, keep_rows=True))) == pytest.approx(
            math.log(4)
        )
    assert "log Z = 1.386" in command("marginals", path, "--keep-rows")[1]


def many_parents(count):
    names = [f"v{i}" for i in range(count)]
    variables = "".join(f"variable {n} {{ type discrete [2] {{a, b}}; }}\n" for n in names)
    return f"{variables}probability (v0 | {', '.join(names[1:])}) {{ default 0.5, 0.5; }}"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1: not a UAI.*empty"),
        ("hello", "line 1: not a UAI.*'hello'"),
        (UAI[:-9], "line 13: the table of factor 2 needs 12 numbers"),
        (UAI.replace("0.4 0.1", "-0.4 0.1"), "line 12: factor 1: the entry -0.4 is negative"),
        (UAI.replace("0.4 0.1", "nan 0.1"), "line 12: factor 1: 'nan' is not a finite"),
        (UAI.replace("0.4 0.1", "inf 0.1"), "line 12: factor 1: 'inf' is not a finite"),
        (UAI.replace("0.25", "0,25"), "line 10: factor 0: .*not a comma"),
        (UAI.replace("0.25 0.75", "0 0"), "line 10: factor 0 is all zeros"),
        (UAI.replace("3 0 1 2", "3 0 1 1"), "line 7: factor 2 repeats"),
        (UAI.replace("3 0 1 2", "3 0 1 3"), "line 7: factor 2 names variable 3"),
        (UAI.replace("\n12\n", "\n11\n"), "line 13: factor 2 has 11 entries"),
        (re.sub(r"(?m)^(1 \d|3 0 1 2)$", r"\1   # name", UAI), "line 5: .*pyAgrum.*from_pyagrum"),
        (UAI[: UAI.index("0.9")] + ".9 .8 .7 .5 .4 .4 .1 .2 .3 .5 .6 .6", "pgmpy.*from_pgmpy"),
        ("MARKOV 99999999999 2 2", "line 1: expected a variable's number of states"),
        ("MARKOV 2 99999 99999 1 2 0 1 9999800001 1", "past 33,554,432 cells"),
        (many_parents(40), "line 41: .*past the limit"),
        (BIF.replace("(none, 12+)", "(none, 13+)"), r"line 17: 'Météo' has no state '13\+'"),
        (BIF.replace("(none, 12+)", "(none, very dry)"), "line 17: .*twice"),
        (BIF.replace("default 0.4, 0.6;", ""), "line 12: .*4 of its 6 rows"),
        (BIF.replace("0.8, 0.2", "0,8, 0,2"), "line 17: .*4 numbers where 2"),
        (BIF.replace("[ 3 ]", "[ 5 ]"), "line 6: .*declares '5' states"),
        (BIF[: BIF.index("probability ( Wet")], "line 9: variable 'Wet' has no table"),
        (NET.replace("(Rain |) { data = (0.25", "(Rain | Wet) { data = (.5 .5 0.25"), "cycle"),
        (NET.replace("discrete node", "continuous node"), "line 4: 'continuous' is not supported"),
        (NET.replace("| Rain Météo", "| Rain Sun"), "line 8: variable 'Sun' is not declared"),
        (XMLBIF.replace("<!ELEMENT", '<!ENTITY a "aa"> <!ELEMENT'), "line 2: XML entities"),
        (XMLBIF.replace("</NETWORK>", ""), "line 13: not valid XML"),
        (XDSL.replace("cpt", "equation"), "line 3: 'Rain' is a node of kind 'equation'"),
        (XDSL.replace("</nodes>", "</nodes><dynamic/>"), "line 9: dynamic networks"),
        (XDSL.replace("Rain Météo", "Rain Sun"), "line 7: variable 'Sun' is not declared"),
        (FORMATS["net class"] + " class Other { }", "only a file with one class"),
        (FORMATS["net class"].replace("inputs", "instance"), "'instance' is not supported"),
        (NET.replace("data = (0.25 0.75)", "model_data = (Binomial (1, 0.5))"), "expressions"),
        (NET.replace("0.25 0.75", "-0.01 1.01"), "the entry -0.01 is negative"),
        (FORMATS["nested bif"][:-1], "not the end of the file"),
        ("<a>" * 100, "deeper than the limit"),
        (gzip.compress(b" " * 40_000_000), "unpacks to more than 16 MB"),
        (gzip.compress(UAI.encode())[:-12], "damaged gzip"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) and len(value) < 70 else "",
)
def test_a_broken_file_names_itself_the_line_and_the_cause(write, text, cause):
    with pytest.raises(dbcg.InputError, match=rf"broken\.txt.*{cause}"):
        dbcg.load(write(text, "broken.txt"))


@settings(max_examples=400)
@given(
    st.sampled_from(
        [
            *FORMATS.values(),
            NOISY_MAX,
            '{"0": "1", "1": [0.5, 0.5]}',
            "2 1 0 1 1 1 0",
            "MAR 2 2 .5 .5 2 0 1",
        ]
    ),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES)), max_size=3),
)
def test_a_mangled_file_gives_a_model_or_a_clear_error(write, text, edits):
    for where, length, piece in edits:
        at = int(where * len(text))
        text = text[:at] + piece + text[at + length :]
    path = write(text)
    readers = [
        dbcg.load,
        lambda path: dbcg.load_evidence(path, noisy_copy()),
        lambda path: read_marginals(Source(str(path), text), noisy_copy()),
    ]
    for reader in readers:
        with warnings.catch_warnings(action="ignore"):
            try:
                assert reader(path) is not None
            except dbcg.InputError as error:
                assert str(path) in str(error) and "\n" not in str(error)


def test_a_noisy_max_takes_the_strongest_effect(write):
    model = dbcg.load(write(NOISY_MAX))
    found = dbcg.marginals(model, [{"A": "z", "B": "off"}, {"A": "x", "B": "on"}, {"A": "y"}])["C"]
    at_most_low = np.array([0.5, 0.9 * 0.7, 0.4 * 0.7 + 0.6])
    none = np.array([0.25 * 0.9, 0, 0.6 * 0.9])
    np.testing.assert_allclose(found.T, [1 - at_most_low, at_most_low - none, none], atol=1e-12)
    assert model.parents("C") == ("A", "B")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 0 1 0 1", "2 0 0 0 1", "strengths"),
        ("2 0 1 0 1", "2 0 1 0 1 0", "strengths"),
        (".1 .9<", ".9<", "17 numbers where 18"),
        (".3 .7 0", ".3 .3 0", "does not sum to 1"),
        ("A B", "A D", "not declared"),
    ],
)
def test_a_wrong_noisy_max_is_named(old, new, message, write):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.load(write(NOISY_MAX.replace(old, new)))
