"""Answers for the rows of a batch that are impossible."""

from torch import Tensor


def marked(values: Tensor, impossible: Tensor | None, fill: float) -> Tensor:
    """`values` is (*batch, ...), and `impossible` is (*batch)."""
    if impossible is None:
        return values
    flags = impossible[(..., *[None] * (values.dim() - impossible.dim()))]
    return values.masked_fill(flags.to(values.device), fill)
