"""Ising models from edges and from matrices."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from builders import randn

import dbcg_torch as dbcg

STATES = torch.cartesian_prod(*[torch.arange(2)] * 4)
SPINS = 2.0 * STATES.double() - 1
FORMS = {
    "upper": lambda upper: upper,
    "lower": lambda upper: upper.mT,
    "symmetric": lambda upper: upper + upper.mT,
    "sparse": lambda upper: (upper + upper.mT).to_sparse(),
    "sparse lower": lambda upper: upper.mT.to_sparse(),
    "mixed": lambda upper: torch.stack([upper[0], upper[1].T, upper[2] + upper[2].T]),
}


def scores(upper, fields):
    return torch.einsum("si,...ij,sj->s...", SPINS, upper, SPINS) + (fields @ SPINS.T).movedim(
        -1, 0
    )


@pytest.mark.parametrize("form", FORMS)
def test_each_pair_of_a_matrix_counts_once_in_scores_and_gradients(form, seed):
    free, fields = randn(seed, 3, 4, 4).requires_grad_(), randn(seed + 1, 3, 4).requires_grad_()
    model, truth = dbcg.ising(FORMS[form](free.triu(1)), fields), scores(free.triu(1), fields)
    torch.testing.assert_close(model.log_score(STATES[:, None]), truth)
    totals = dbcg.log_partition(model).sum(), truth.logsumexp(0).sum()
    torch.testing.assert_close(*(torch.autograd.grad(total, (free, fields)) for total in totals))


@pytest.mark.parametrize(
    "convert",
    [np.asarray, torch.Tensor.tolist, torch.Tensor.to_sparse_csr, scipy.sparse.csr_array],
)
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_other_kinds_of_matrix_give_edges_where_they_are_not_zero(convert):
    upper = torch.diag(torch.tensor([1.0, 0.0, -2.0]).double(), 1)
    model = dbcg.ising(convert(upper + upper.T))
    assert model.factors[0].scopes.tolist() == [[0, 1], [2, 3]]
    torch.testing.assert_close(model.log_score(STATES), scores(upper, torch.zeros(4).double()))


def test_edges_take_one_number_or_a_batch(seed):
    edges, couplings = [(0, 1), (2, 1)], randn(seed, 5, 2)
    products = torch.stack([SPINS[:, 0] * SPINS[:, 1], SPINS[:, 2] * SPINS[:, 1]], 1)
    model = dbcg.ising(couplings, [0, 0, 0, 0.5], edges)  # the last spin has no edge
    assert model.batch_shape == (5,) and model.states(3) == ("-1", "+1")
    expected = products @ couplings.T + 0.5 * SPINS[:, 3:]
    torch.testing.assert_close(model.log_score(STATES[:, None]), expected)
    expected = 2 * products.sum(1) - SPINS[:, :3].sum(1)
    torch.testing.assert_close(dbcg.ising(2, -1, edges).log_score(STATES[:, :3]), expected)


def test_plain_numbers_take_the_dtype_of_the_tensor_beside_them():
    assert dbcg.ising(1.0, torch.zeros(2), [(0, 1)]).dtype == torch.float32


def test_a_learned_matrix_of_zeros_gets_a_symmetric_gradient():
    matrix = torch.zeros(2, 2, requires_grad=True)
    dbcg.log_partition(dbcg.ising(matrix, 100.0)).backward()
    assert matrix.grad.tolist() == [[0, 0.5], [0.5, 0]]


def test_it_can_be_mapped(seed):
    upper = randn(seed, 3, 4, 4).triu(1)
    mapped = torch.func.vmap(lambda matrix: dbcg.log_partition(dbcg.ising(matrix)))(upper)
    torch.testing.assert_close(mapped, scores(upper, torch.zeros(3, 4).double()).logsumexp(0))


def test_spins_need_no_edges():
    for model in (dbcg.ising(torch.zeros(3, 3)), dbcg.ising(1.0, [0, 0, 0], [])):
        assert float(dbcg.log_partition(model)) == pytest.approx(np.log(8))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 1], [2, 0]],), "symmetric or triangular"),
        (([[1, 1], [1, 0]],), "diagonal"),
        ((torch.eye(2).to_sparse(),), "diagonal"),
        ((torch.zeros(2, 3),), "square matrix"),
        ((1.0,), "without edges"),
        (([[0, np.nan], [0, 0]],), "couplings must be finite"),
        ((1.0, [np.inf, 0], [(0, 1)]), "fields must be finite"),
        (([1, 2], None, [(0, 1), (1, 2), (0, 2)]), "over the 3 edges"),
        ((1.0, [0, 0], [(0, 2)]), "over the 3 spins"),
        ((torch.zeros(2, 2), [0, 0, 0]), "over the 2 spins"),
        ((1.0, None, [(0, 1, 2), (1, 2, 3)]), r"shape \(edges, 2\)"),
        ((1.0, None, [(0.5, 1.0)]), "whole numbers or names"),
        ((1.0, None, torch.tensor([[0, 1, 1], [1, 0, 2]])), "transpose them"),
        ((1.0, None, ["ab", "bc"]), "pairs of spins"),
        (([[1, -3], [0, 1]],), "dbcg.qubo"),
        ((1.0, {"a": 1, "c": 1}, [("a", "b")]), "lack 'b'"),
        ((pd.DataFrame(np.zeros((2, 2)), ["a", "b"], ["a", "c"]),), "same labels"),
        ((1.0, None, [(1, 1)]), "two different spins"),
        ((1.0, None, [(0, -1)]), "numbered from 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.ising(*arguments)


@pytest.mark.parametrize(
    "arguments",
    [(torch.zeros(5, 3, 3),), (torch.ones(5, 0), [0, 0, 0], []), (torch.ones(5, 1), [0, 0, 0], [])],
)
def test_a_batch_needs_no_edges(arguments):
    assert dbcg.log_partition(dbcg.ising(*arguments)).tolist() == pytest.approx([np.log(8)] * 5)


def by_labels(labels):
    """The path 0 - 1 - 2 with couplings 1 and 2, and fields 4, 8 and 16, in many forms."""
    a, b, c = labels
    frame = pd.DataFrame([[0, 1, 0], [1, 0, 2], [0, 2, 0]], labels, labels).loc[
        [b, c, a], [c, a, b]
    ]
    fields, graph = {c: 16, a: 4, b: 8}, nx.Graph([(b, c), (b, a)])
    yield frame, pd.Series(fields)
    yield [2, 1], pd.Series(fields), graph
    yield [2, 1], fields, nx.MultiGraph(graph)
    if labels != [3, 1, 2]:  # in a list of pairs, ints are indices
        yield [1, 2], fields, [(a, b), (c, b)]
        yield [1, 2], fields, np.array([(a, b), (c, b)])
        yield [2, 1], fields, graph.edges


@pytest.mark.parametrize("labels", [["a", "b", "c"], [2, 0, 1], [3, 1, 2]])
def test_labels_name_the_spins_and_pair_them_with_their_fields(labels):
    for arguments in by_labels(labels):
        model = pickle.loads(pickle.dumps(dbcg.ising(*arguments)))
        for states in STATES[:8, 1:]:
            a, b, c = (2 * states - 1).tolist()
            seen = {label: ("-1", "+1")[state] for label, state in zip(labels, states, strict=True)}
            score = a * b + 2 * b * c + 4 * a + 8 * b + 16 * c
            assert dbcg.log_partition(model, seen).item() == pytest.approx(score)


def test_other_forms_of_edges_and_labels():
    assert dbcg.ising(1.0, edges=np.array([[0.0, 2.0]])).variables == ("0", "1", "2")
    lattice = nx.grid_2d_graph(2, 2)
    for edges in (lattice, lattice.edges):
        assert dbcg.most_probable(dbcg.ising(1.0, edges=edges), {(0, 0): "+1"})[1, 1] == "+1"
    assert dbcg.ising(1.0, edges=nx.empty_graph("xyz")).variables == ("x", "y", "z")
    assert dbcg.ising(np.zeros((2, 2)), pd.Series({"x": 1, "y": 2})).variables == ("x", "y")
    assert dbcg.ising(pd.DataFrame({"x": [0, 1], "y": [1, 0]}), [1, 2]).variables == ("x", "y")


def test_an_int_that_labels_nothing_is_a_position_with_a_warning():
    best = dbcg.most_probable(dbcg.ising(-1.0, {1: 9, 2: 0}, nx.Graph([(1, 2)])))
    assert (best[1], best[2]) == ("+1", "-1")
    with pytest.warns(UserWarning, match="no variable is labelled 0"):
        assert best[0] == "+1"


def as_mapping(matrix):
    return {(i, j): matrix[..., i, j] for i in (2, 0, 3, 1) for j in range(4)}


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse, as_mapping])
def test_a_qubo_counts_every_entry_in_scores_and_gradients(form, seed):
    matrix, bits = randn(seed, 3, 4, 4).requires_grad_(), STATES.double()
    model, truth = dbcg.qubo(form(matrix)), -torch.einsum("si,bij,sj->sb", bits, matrix, bits)
    torch.testing.assert_close(model.log_score(STATES[:, None]), truth)
    totals = dbcg.log_partition(model).sum(), truth.logsumexp(0).sum()
    torch.testing.assert_close(*(torch.autograd.grad(total, matrix) for total in totals))


def test_a_qubo_has_dimods_answer_under_its_labels():
    dimod = pytest.importorskip("dimod")
    entries = {(3, 3): 1, (3, 1): -2, (1, 3): -1, (1, 1): 1, (1, 2): 2, (2, 2): 1}
    frame = pd.Series(entries).unstack(fill_value=0)
    bqm = dimod.BQM.from_qubo(entries)
    sample, energy, *_ = dimod.ExactSolver().sample(bqm).first
    for model in (dbcg.qubo(entries), dbcg.qubo(frame), dbcg.from_dimod(bqm)):
        best = dbcg.most_probable(model)
        assert {label: int(best[label]) for label in sample} == sample == {1: 1, 2: 0, 3: 1}
        assert -best.log_score == energy
    assert dbcg.most_probable(dbcg.qubo(scipy.sparse.diags([1.0, -1.0]))).states.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("entries", "message"),
    [({}, "one key or more"), ({"a": 1}, "pair"), ([1, 2], "square"), ({(0, 1): np.nan}, "finite")],
)
def test_a_bad_qubo_is_named(entries, message):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.qubo(entries)
