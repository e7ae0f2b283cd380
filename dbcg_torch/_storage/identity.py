"""How a checkpoint recognises its run."""

import os
from typing import Any

from .._errors import InputError
from .._formats.text.source import Path
from .._settings import Settings


def identity(
    settings: Settings,
    widths: tuple[int, int, int],
    fingerprint: str,
    function: str | None,
    rank_count: int,
) -> dict[str, Any]:
    """What a resumed run must share with the saved one. The budget may differ."""
    return {
        "model or evidence": fingerprint,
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
            raise InputError(f"checkpoint {os.fspath(path)} is of a run with another {key}{detail}")
