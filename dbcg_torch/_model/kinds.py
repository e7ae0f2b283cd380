"""The kinds of factor that a model holds, and how it stores them."""

from typing import Any

import torch
from torch import Tensor

from .factors import Factor, FactorStack
from .wide.counts import CountFactor, CountNode
from .wide.factor import WideFactor
from .wide.noisy import NoisyMax

AnyFactor = Factor | FactorStack | WideFactor

_WIDE_KINDS = {kind.__name__: kind for kind in (CountFactor, CountNode, NoisyMax)}


def scope_and_shape(factor: AnyFactor) -> tuple[Any, torch.Size | None]:
    table = factor.log_values
    shape = table.shape if isinstance(table, Tensor) else None
    if isinstance(factor, WideFactor):
        return factor._inputs, shape
    return factor.scope if isinstance(factor, Factor) else factor.scopes, shape


def plain_factor(factor: AnyFactor) -> dict[str, Any]:
    kind = {"kind": type(factor).__name__} if isinstance(factor, WideFactor) else {}
    return factor._plain() | kind


def restored_factor(plain: dict[str, Any]) -> AnyFactor:
    if "kind" not in plain:
        return (Factor if "scope" in plain else FactorStack)(**plain)
    factor = object.__new__(_WIDE_KINDS[plain["kind"]])
    factor._restore({name: value for name, value in plain.items() if name != "kind"})
    return factor
