"""The time or sweeps that a run may use, and their division into rounds."""

import contextlib
import math
import time
from collections.abc import Iterator

from .._settings import Settings

_ROUNDS = 10
# Rounds stay short enough for checkpoints, callbacks and dead ranks to be noticed in good time.
_LONGEST_SECONDS, _LONGEST_SWEEPS = 10.0, 2000
_RESERVE = 0.02  # of the time, for putting the result together


class Budget:
    """Only time inside `running()` counts, so a notebook can pause between rounds."""

    def __init__(self, settings: Settings) -> None:
        self.seconds, self.sweeps = settings.seconds, settings.sweeps
        self._settings = settings
        self.swept = 0
        self.earlier_seconds = 0.0
        self.pace = 0.0  # seconds a sweep, as last measured
        self.interrupted = False
        self._since: float | None = None

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        if self._since is not None:
            yield
            return
        self._since = time.monotonic()
        try:
            yield
        finally:
            self.earlier_seconds, self._since = self.elapsed, None

    @property
    def elapsed(self) -> float:
        return self.earlier_seconds + (0 if self._since is None else time.monotonic() - self._since)

    def extend(self, more: Settings) -> None:
        self.seconds = more.seconds and self.elapsed + more.seconds
        self.sweeps = more.sweeps and self.swept + more.sweeps
        self.interrupted = False

    def spent(self, ahead: float = 0) -> float:
        """The share used up, once `ahead` more sweeps are done."""
        if self.seconds:
            return (self.elapsed + ahead * self.pace) / (self.seconds * (1 - _RESERVE))
        return (self.swept + ahead) / (self.sweeps or 1)

    def past(self, share: float) -> bool:
        """Whether to hurry. Never true by the clock in a run of sweeps, which must repeat."""
        return self.interrupted or bool(self.seconds and self.elapsed > share * self.seconds)

    def round(self, number: int, beyond: bool) -> "Span":
        """M in the paper: the user's, or a share of the budget that gives about ten rounds."""
        settings = self._settings
        # With a tolerance, short early rounds let an easy run stop early.
        growth = settings.round_growth or (1.4 if settings.tolerance else 1.0)
        scale = growth ** min(number, 100)
        share = scale / sum(growth**k for k in range(_ROUNDS))
        sweeps = seconds = math.inf
        if settings.round_sweeps:
            sweeps = round(settings.round_sweeps * scale)
        elif self.seconds:
            seconds = min(share * self.seconds, _LONGEST_SECONDS)
        else:
            sweeps = min(math.ceil(share * (self.sweeps or 1)), _LONGEST_SWEEPS)
        if self.sweeps and not beyond:
            sweeps = max(1, min(sweeps, self.sweeps - self.swept))
        if self.seconds and not beyond:
            left = self.seconds * (1 - _RESERVE) - self.elapsed
            seconds = left if left < 1.3 * seconds else seconds  # no stub of a last round
        return Span(self, sweeps, seconds)


class Span:
    """One round's part of the budget."""

    def __init__(self, budget: Budget, sweeps: float, seconds: float) -> None:
        self._budget, self._sweeps, self._seconds = budget, sweeps, seconds
        self._first, self._started = budget.swept, budget.elapsed

    def chunks(self, most: int, parts: int = 1) -> Iterator[range]:
        """The numbers of the sweeps to run next: at least one, and about `parts` chunks or more."""
        budget, begun = self._budget, False
        while True:
            started = budget.elapsed
            left, whole = self._first + self._sweeps - budget.swept, self._sweeps
            if budget.seconds:
                pace = budget.pace or budget.seconds
                left = min(left, (self._started + self._seconds - started) / pace)
                whole = min(whole, self._seconds / pace)
            if begun and (left < 0.5 or budget.interrupted):
                return
            count = max(1, int(min(most, left, whole / parts)))
            budget.swept += count
            yield range(budget.swept - count, budget.swept)
            budget.pace, begun = max((budget.elapsed - started) / count, 1e-9), True

    @property
    def progress(self) -> float:
        budget = self._budget
        by_time = (budget.elapsed - self._started) / max(self._seconds, 1e-9)
        return max((budget.swept - self._first) / max(self._sweeps, 1), by_time)
