"""Splits a matrix into an orthonormal basis for its columns, and the matrix in that basis.

A cold model's entries span hundreds of orders of magnitude, and later tables may raise the least of
them. Householder's QR keeps those if the largest rows and columns come first (Cox and Higham 1998),
where a singular value decomposition would round them away, in several times the time.
"""

import torch
from torch import Tensor


def split(matrices: Tensor, bond: int) -> tuple[Tensor, Tensor]:
    """They are (models, rows, columns). The basis has at most `bond` vectors."""
    _, rows, columns = matrices.shape
    sizes, rank = matrices.abs(), min(rows, columns, bond)
    order = sizes.amax(2, keepdim=True).topk(rows, 1)[1]
    chosen = sizes.amax(1, keepdim=True).topk(rank, 2)[1]
    ordered = matrices.gather(1, order.expand(-1, -1, columns))
    basis = torch.linalg.qr(ordered.gather(2, chosen.expand(-1, rows, -1)))[0]
    if rank < min(rows, columns):  # one step of subspace iteration, towards the singular vectors
        basis = torch.linalg.qr(ordered.bmm(ordered.mT.bmm(basis)))[0]
    rest = basis.mT.bmm(ordered)
    return basis.scatter(1, order.expand(-1, -1, rank), basis), rest
