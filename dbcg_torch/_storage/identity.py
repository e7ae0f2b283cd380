"""How a checkpoint recognises its run.

Numbers are stored and compared up to rounding, since another processor may round them otherwise.
"""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._arrays import LOG_ZERO
from .._errors import InputError
from .._formats.text.source import Path
from .._settings import Settings

_LAST_BITS, _NATS = 4, 4e-6  # by which a table's entry may differ: of its dtype, and of any log
_RANGE_SHARE = 1e-5  # by which a function's value may


def identity(
    settings: Settings,
    widths: tuple[int, int, int],
    model: str,
    function: str | None,
    rank_count: int,
) -> dict[str, Any]:
    """What a resumed run must share with the saved one. The budget may differ.

    `model` and `function` are digests: of their shapes, or in older formats of their values.
    """
    return {
        "model or evidence": model,
        "function": function,
        "method": settings.method,
        **dict(zip(("alpha", "beta", "gamma"), widths, strict=True)),
        "partition": settings.partition and repr(tuple(settings.partition)),
        "estimator": settings.estimator,
        "scan": settings.scan,
        "chains": settings.chains,
        "round_sweeps": settings.round_sweeps,
        "round_growth": settings.round_growth,
        "factor_marginals": settings.factor_marginals,
        "seed": settings.seed,
        "number of ranks": rank_count,
    }


def check_identity(path: Path, saved: dict[str, Any], expected: dict[str, Any]) -> None:
    for key, value in expected.items():
        if saved.get(key) != value:  # only runs of `expectation` have had a function
            is_digest = key in ("model or evidence", "function")
            detail = "" if is_digest else f" ({saved[key]}, not {value})"
            raise _another(path, key + detail)


def check_tables(path: Path, saved: Sequence[Tensor], present: Sequence[Tensor]) -> None:
    """Of log values."""
    for old, new in zip(saved, present, strict=True):
        share = _LAST_BITS * max(torch.finfo(each.dtype).eps for each in (old, new))
        old, new = (each.cpu().double().clamp(min=LOG_ZERO) for each in (old, new))
        if old.shape != new.shape or not torch.allclose(old, new, share, _NATS):
            raise _another(path, "model or evidence")


def check_function(path: Path, saved: Tensor, present: Tensor, rounding: float) -> None:
    """Of its values on the same draws, which are the first axis."""
    finite = saved.nan_to_num(0, 0, 0)
    spread, size = finite.amax(0) - finite.amin(0), finite.abs().amax(0)
    allowed = _RANGE_SHARE * spread.where(spread > 0, size) + 4 * _LAST_BITS * rounding * size
    is_same = (saved == present) | (saved.isnan() & present.isnan())
    if not (is_same | ((saved - present).abs() <= allowed)).all():
        raise _another(path, "function")


def _another(path: Path, what: str) -> InputError:
    return InputError(f"checkpoint {os.fspath(path)} is of a run with another {what}")
