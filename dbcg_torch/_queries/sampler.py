"""A sampler that can be stepped, continued and checkpointed."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, Unpack

from .._errors import ConvergenceWarning, InputError
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.checkpoint import identity, moved, read_checkpoint, write_checkpoint
from .._results.result import Result, Round
from .._sampling.annealed import AnnealedLoop
from .._sampling.diagnostics import Doubt, Estimate
from .._sampling.dynamic import DynamicLoop
from .._sampling.loop import Loop
from .._settings import Options, Settings
from .answers import public_rounds, sampled_result
from .session import Session


class Sampler:
    """Takes the arguments of `marginals`, but always samples: `auto` means `annealed` here."""

    def __init__(self, model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> None:
        self._attach(Session(model, evidence, Settings.parse(options)))

    @classmethod
    def _within(cls, session: Session) -> "Sampler":
        sampler = cls.__new__(cls)
        sampler._attach(session)
        return sampler

    def _attach(self, session: Session) -> None:
        if session.settings.method == "exact":
            raise InputError("a Sampler samples; dbcg.marginals gives exact answers")
        self._session, self._budget, self._team = session, session.budget, session.team
        self._bar: Any = None
        with self._working():
            task = session.task(self._show_progress)
            path, saved = task.settings.checkpoint, None
            if path is not None:
                self._identity = identity(
                    task.settings, session.problem.fingerprint(), self._team.size
                )
                saved = self._team.decide(lambda: read_checkpoint(path, self._identity))
            if saved:
                session.seed = saved["seed"]
                task = session.task(self._show_progress)
            annealed = task.settings.method == "annealed"
            self._loop: Loop = AnnealedLoop(task) if annealed else DynamicLoop(task)
            if saved:
                self._loop.restore(moved(saved["ranks"][self._team.rank], session.problem.device))
                self._budget.earlier_seconds += saved["seconds"]

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the tolerance met."""
        loop = self._loop
        if not loop.segments:
            return False
        settled = bool(self._budget.seconds and loop.solved) or self._meets_tolerance()
        return settled or any(self._team.gather(self._budget.spent(0.5) >= 1))

    def step(self) -> Round:
        """Runs one round, even past the budget."""
        with self._working():
            self._round(beyond_budget=self.done)
            return public_rounds(self._session.problem, self._loop.records[-1:])[0]

    def run(self, *, time: float | None = None, sweeps: int | None = None) -> Result:
        """Runs to the end of the budget, or else for this much more. Ctrl-C ends it early."""
        self._budget.interrupted = False
        if time is not None or sweeps is not None:
            self._budget.extend(Settings.parse({"time": time, "sweeps": sweeps}))
        return self._finish()

    def _finish(self) -> Result:
        with self._working(), self._session.catching_interrupts(), self._progress_bar():
            while not self.done:
                self._round(beyond_budget=False)
                if any(self._team.gather(self._budget.interrupted)):
                    self._budget.interrupted = True
                    break
            result = self.result()
        if result.warning and self._team.rank == 0:
            warnings.warn(result.warning, ConvergenceWarning, stacklevel=3)
        return result

    def result(self) -> Result:
        """The estimate so far. Asking for it does not change the run."""
        loop = self._loop
        with self._working():
            if not loop.rounds:
                loop.round()
            unfinished = None if loop.segments else loop.snapshot()
            loop.conclude()
            found = loop.estimate()
            result = sampled_result(self._session, loop, found, self._doubt(found))
            if unfinished:
                loop.restore(unfinished)
        return result

    def _round(self, beyond_budget: bool) -> None:
        settings = self._session.settings
        self._loop.round(beyond_budget)
        if settings.checkpoint is not None:
            self._save(settings.checkpoint)
        if settings.callback:
            settings.callback(self)

    def _doubt(self, found: Estimate) -> Doubt | None:
        tolerance = self._session.settings.tolerance
        if doubt := self._loop.doubt(found):
            return doubt
        if tolerance and found.largest_error > tolerance:
            reason = f"a standard error of {found.largest_error:.2g} is above the tolerance"
            return Doubt(reason, "more time or sweeps")
        return None

    def _meets_tolerance(self) -> bool:
        tolerance, error = self._session.settings.tolerance, self._loop.records[-1].standard_error
        if not tolerance or error is None or error > tolerance:
            return False
        return self._doubt(self._loop.estimate()) is None

    def _save(self, path: Any) -> None:
        # A round cut short by Ctrl-C is not one that an unbroken run of sweeps would have made.
        if self._budget.sweeps and any(self._team.gather(self._budget.interrupted)):
            return
        content = {
            "identity": self._identity,
            "seed": self._session.seed,
            "seconds": self._budget.elapsed,
            "ranks": self._team.gather(moved(self._loop.snapshot(), "cpu")),
        }
        self._team.decide(lambda: write_checkpoint(path, content))

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        with self._budget.running(), self._session.problem.explaining():
            yield

    @contextlib.contextmanager
    def _progress_bar(self) -> Iterator[None]:
        if not self._session.settings.progress or self._team.rank:
            yield
            return
        from tqdm.auto import tqdm  # warns on import in a notebook without widgets

        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(
            total=1.0, desc=self._loop.task.settings.method, bar_format=layout, leave=False
        ) as self._bar:
            yield
        self._bar = None

    def _show_progress(self) -> None:
        if self._bar is not None:
            self._bar.update(min(self._budget.spent(), 0.999) - self._bar.n)
