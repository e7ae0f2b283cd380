"""Ising models from edges and from matrices."""

import numpy as np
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
        ((1.0, None, [(0.0, 1.0)]), r"shape \(edges, 2\)"),
        ((1.0, None, [(1, 1)]), "two different spins"),
        ((1.0, None, [(0, -1)]), "numbered from 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.ising(*arguments)
