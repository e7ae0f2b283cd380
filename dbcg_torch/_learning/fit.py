"""A Bayesian network's tables from data, by expectation maximisation."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from .._errors import ConvergenceWarning, InputError, warn
from .._model.evidence import Evidence
from .._model.model import Model
from .._model.names import Key
from .._model.steps import nodes_of, step_width, steps_of
from .._results.fit import Fit
from .._runtime.randomness import Randomness
from .._runtime.ranks import Ranks
from .._runtime.transforms import eager
from .._solving.options import FitOptions, checked_for, parse, refuse_others, whole_number
from .._solving.preparing import memory_for
from .._solving.problems.problem import seed_of
from .._solving.problems.questions import LogZ
from .cases import Cases
from .expecting import Expecting
from .iterating import Run, Schedule
from .parameters import Parameter, drawn_like
from .symmetry import warn_of_symmetry

_SWEEPS = 100  # for each piece of the data in each iteration, if it must be sampled


@eager
def fit(
    model: Model,
    data: Evidence,
    prior: float = 1.0,
    iterations: int = 100,
    tolerance: float = 1e-6,
    *,
    weights: Any = None,
    fixed: Iterable[Key] = (),
    restarts: int = 0,
    **options: Unpack[FitOptions],
) -> Fit:
    """Fits the tables of a Bayesian network to data by EM, starting from the model's own.

    Gaps and absent variables are summed out. Zeros stay zeros, tables that `unroll` shares stay
    shared, and noisy nodes keep their form. The model itself is left as it is.

    Args:
        model: From `bayesian_network`, `unroll` or a file.
        data: Any batch of evidence, as for `marginals`.
        prior: A count that is added to every entry but the zeros.
        iterations: The most that are run from each start.
        tolerance: It stops once an iteration gains less than this share of the log likelihood,
            with the prior's counts. With 0 it runs them all.
        weights: How many times each row counts, (*batch).
        fixed: The variables, or nodes over time, whose tables stay as they are.
        restarts: How many random starts to try as well. The best fit is returned.
        **options: `method`, `sweeps` (100, if it must sample), `chains`, `seed`, `generator`,
            `device`, `memory`, `progress` and `distributed`, as for `marginals`. The ranks of a
            job share the rows.

    Returns:
        A `Fit`, which has the new `model`.

    Example:
        >>> coin = dbcg.bayesian_network([dbcg.Node("Coin", ["heads", "tails"], [0.5, 0.5])])
        >>> fitted = dbcg.fit(coin, [{"Coin": "heads"}] * 3 + [{"Coin": "tails"}], prior=0)
        >>> dbcg.marginals(fitted.model)["Coin"], fitted.converged
        (tensor([0.7500, 0.2500], dtype=torch.float64), True)
    """
    settings = checked_for(parse(options), LogZ, "fit")
    refuse_others(settings, FitOptions, "fit")
    schedule = Schedule(
        _not_negative("prior", prior),
        whole_number("iterations", iterations),
        _not_negative("tolerance", tolerance),
    )
    restarts = whole_number("restarts", restarts) if restarts != 0 else 0
    parameters = Parameter.all_of(_checked(model), _variables(model, fixed))
    ranks = Ranks(settings.distributed)
    seed, is_leader = ranks.decide(lambda: seed_of(settings)), ranks.rank == 0
    inner = replace(settings, seed=seed, generator=None, progress=False, distributed=False)
    inner = replace(inner, sweeps=settings.sweeps or _SWEEPS)
    with torch.inference_mode(False), torch.enable_grad():
        cases = Cases.of(model, data, weights, ranks, memory_for(model, settings))
        if is_leader and not restarts:
            warn_of_symmetry(model, cases)
        expecting = Expecting(model, parameters, cases, inner, ranks)
        generator = Randomness.derived(cases.sequences.evidence.device, seed).generator
        starts = [[each.start() for each in parameters]]
        starts += [[drawn_like(rows, generator) for rows in starts[0]] for _ in range(restarts)]
        best = schedule.best(expecting, starts, "fit" if settings.progress and is_leader else None)
    if is_leader:
        _warn_of_doubts(best, schedule, expecting.inexact)
    return Fit(
        model=_with_rows(model, parameters, best.rows),
        log_likelihoods=torch.tensor(best.log_likelihoods, dtype=torch.float64, device="cpu"),
        converged=best.converged,
        exact=expecting.inexact is None,
    )


def _checked(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not a {type(model).__name__}; dbcg.load reads a file")
    if model._tables_of is None:
        raise InputError(
            "fit needs a Bayesian network, but this model's variables have no parents. Build one "
            "with bayesian_network or unroll, or train this one by gradient steps on "
            "nn.LogPartition"
        )
    if model.batch_shape:
        raise InputError("fit takes one model, not a batch; give restarts for several starts")
    return model


def _variables(model: Model, fixed: Iterable[Key]) -> set[int]:
    """What `do` has set is not for the data to change."""
    found, nodes = set(model._set), nodes_of(model).labels if step_width(model) else ()
    for key in [fixed] if isinstance(fixed, str) else fixed:
        found.update(steps_of(model, key).tolist() if key in nodes else [model._names.index(key)])
    return found


def _not_negative(name: str, value: Any) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 <= float(value) < math.inf
    ):
        raise InputError(f"{name} must be a finite number of 0 or more, not {value!r}")
    return float(value)


def _with_rows(model: Model, parameters: Sequence[Parameter], rows: Sequence[Tensor]) -> Model:
    tables = [factor.log_values for factor in model.factors]
    for parameter, own in zip(parameters, rows, strict=True):
        old = tables[parameter.factors[0]]
        new = parameter.log_values(own).to(old.dtype).to(old.device).reshape(old.shape)
        for number in parameter.factors:
            tables[number] = new
    return model._with_tables(tables)


def _warn_of_doubts(run: Run, schedule: Schedule, inexact: str | None) -> None:
    if inexact:
        verb = "approximated" if inexact in ("compressed", "bp") else "sampled"
        warn(
            f"inference was not exact: the counts and the log likelihoods were {verb} with method "
            f"{inexact!r}, so they are estimates. More sweeps or chains make sampled ones closer",
            ConvergenceWarning,
        )
    if schedule.tolerance and not run.converged:
        warn(
            f"not converged: the likelihood was still rising after {schedule.iterations} "
            "iterations; give more, or fit the new model again",
            ConvergenceWarning,
        )
