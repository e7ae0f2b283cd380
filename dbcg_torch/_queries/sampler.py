"""A sampler that can be stepped, continued and checkpointed."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import torch

from .._errors import InputError
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.result import Result
from .._results.round import Round
from .._settings import Settings
from .._solving.dispatch import delivered
from .._solving.methods.sampling.answers import public_rounds
from .._solving.methods.sampling.method import SamplingMethod
from .._solving.methods.sampling.planning import sampling_plan
from .._solving.methods.sampling.resuming import simplified_for_run
from .._solving.methods.sampling.run import Run
from .._solving.methods.table import able
from .._solving.options import SamplerOptions, checked_for, parse
from .._solving.preparing import prepare
from .._solving.problems.problem import pose
from .._solving.problems.questions import Marginals, Question
from .._solving.reporting import as_result


class Sampler:
    """A sampled run of `marginals` that can be stepped, looked at and continued.

    Only the time inside its calls counts against the budget.

    Args:
        model: The model, or a batch of them.
        evidence: As for `marginals`.
        **options: Those of `marginals` but `impossible`. It always samples, so "auto" means
            "annealed".

    Example:
        >>> ring = dbcg.FactorStack([(0, 1), (1, 2), (2, 0)], torch.eye(2))
        >>> sampler = dbcg.Sampler(dbcg.Model([2] * 3, [ring]), method="gibbs", sweeps=100, seed=0)
        >>> sampler.step().sweeps, sampler.done
        (10, False)
        >>> sampler.run().sweeps, sampler.run(sweeps=50).sweeps
        (100, 150)
    """

    def __init__(
        self, model: Model, evidence: Evidence = None, **options: Unpack[SamplerOptions]
    ) -> None:
        settings = parse(options)
        method, callback = able(settings.method, Marginals.need)[-1], settings.callback
        if not isinstance(method, SamplingMethod):
            raise InputError(f"a Sampler samples; dbcg.marginals has method {settings.method!r}")
        if settings.impossible == "mark":
            raise InputError("a Sampler cannot mark impossible rows; dbcg.marginals can")
        checked_for(settings, Marginals, "a Sampler")
        if callback:
            settings = replace(settings, callback=lambda _: callback(self))
        tables = settings.factor_marginals
        with torch.no_grad():
            prepared = prepare(model, evidence, settings, Marginals)
            problem = pose(
                prepared, Marginals.about(prepared, marginals=True, tables=tables), settings
            )
        with problem.working():
            problem = simplified_for_run(problem, method.scheme)
            self._run = Run(problem, sampling_plan(problem, method.scheme))

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the tolerance met."""
        with self._run.problem.working():
            return self._run.done

    def step(self) -> Round:
        """Runs one round, even past the budget, and returns its `Round`."""
        with self._run.problem.working():
            state = self._run.round(beyond_budget=self.done)
        return public_rounds(self._run.problem, state.records[-1:])[0]

    def run(self, *, time: float | None = None, sweeps: int | None = None) -> Result:
        """Runs to the end of the budget, and returns the `Result`. Ctrl-C ends it early.

        Args:
            time: Runs for this many seconds more instead.
            sweeps: Runs for this many sweeps more instead.
        """
        run, problem = self._run, self._run.problem
        is_extended = time is not None or sweeps is not None
        problem.clock.go_on(parse({"time": time, "sweeps": sweeps}) if is_extended else None)
        with problem.working():
            with problem.watched(run.plan.scheme.name):
                run.finish()
            answer = run.answer()
        return as_result(delivered(answer))

    def result(self) -> Result:
        """The `Result` so far. Asking for it does not change the run."""
        with self._run.problem.working():
            answer = self._run.answer()
        return as_result(answer.batched())


def parse_with_callback(options: Mapping[str, Any], kind: type[Question], caller: str) -> Settings:
    """Methods give a callback their run, and the user's is given that as a `Sampler`."""
    settings = checked_for(parse(options), kind, caller)
    if (callback := settings.callback) is None:
        return settings

    @functools.lru_cache(maxsize=1)
    def sampler_of(run: Run) -> Sampler:
        sampler = Sampler.__new__(Sampler)
        sampler._run = run
        return sampler

    return replace(settings, callback=lambda run: callback(sampler_of(run)))
