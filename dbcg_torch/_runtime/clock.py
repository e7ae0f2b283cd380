"""The time or sweeps that a run may use, and their division into rounds."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from .._settings import Settings

_ROUNDS = 10
# Rounds stay short enough for checkpoints, callbacks and dead ranks to be noticed in good time.
_LONGEST_SECONDS, _LONGEST_SWEEPS = 10.0, 2000
_RESERVE = 0.02  # of the time, for putting the result together


class Clock:
    """Only time inside `running()` counts, so a notebook can pause between rounds.

    A GPU queues its work, so a clock with a time budget calls `wait` before it is read.
    """

    def __init__(self, seconds: float | None, sweeps: int | None, wait: Callable[[], None]) -> None:
        self.seconds, self.sweeps, self.wait = seconds, sweeps, wait
        self.swept = 0
        self.earlier_seconds = self.planning_seconds = 0.0
        self.pace = 0.0  # seconds a sweep, as last measured
        self.interrupted = False
        self.report: Callable[[], None] = lambda: None  # called often, for a progress bar
        self._since: float | None = None
        self._planning = False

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

    @contextlib.contextmanager
    def planning(self) -> Iterator[None]:
        started, nested, self._planning = self.elapsed, self._planning, True
        try:
            yield
        finally:
            self._planning = nested
            self.planning_seconds += 0 if nested else self.elapsed - started

    @property
    def elapsed(self) -> float:
        if self._since is None:
            return self.earlier_seconds
        if self.seconds:
            self.wait()
        return self.earlier_seconds + time.monotonic() - self._since

    @property
    def left_seconds(self) -> float:
        return max(self.seconds - self.elapsed, 1e-3) if self.seconds else math.inf

    def share(self, seconds: float | None) -> "Clock":
        """A clock for one piece of a batch."""
        clock = Clock(seconds, self.sweeps, self.wait)
        clock.interrupted = self.interrupted
        return clock

    def extend(self, more: Settings) -> None:
        self.seconds = more.seconds and self.elapsed + more.seconds
        self.sweeps = more.sweeps and self.swept + more.sweeps

    def spent(self, ahead: float = 0) -> float:
        """The share used up, once `ahead` more sweeps are done."""
        seconds = (self.seconds or math.inf) * (1 - _RESERVE)
        return max(
            (self.elapsed + ahead * self.pace) / seconds,
            (self.swept + ahead) / (self.sweeps or math.inf),
        )

    def share_of(self, seconds: float, sweeps: int) -> float:
        """Of the budget, for work that took both."""
        return seconds / self.seconds if self.seconds else sweeps / (self.sweeps or 1)

    def past(self, share: float) -> bool:
        """Whether a deadline has passed. A run of sweeps must repeat, and so has none."""
        return self.interrupted or bool(self.seconds and self.elapsed > share * self.seconds)

    def round(self, number: int, settings: Settings, beyond: bool) -> "Span":
        """M in the paper: the user's, or a share of the budget that gives about ten rounds."""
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
        return Span(self, self.swept + sweeps, self.elapsed + seconds)

    def aside(self, sweeps: int, share: float) -> "Span":
        """So many sweeps that do not count, or fewer if they take that share of the time."""
        clock = Clock(self.seconds and share * self.seconds, sweeps, self.wait)
        clock.interrupted, clock._since = self.interrupted, time.monotonic()
        return Span(clock, sweeps, clock.seconds or math.inf)


class Span:
    """One round's part of the budget: up to a number of sweeps and of seconds on the clock."""

    def __init__(self, clock: Clock, last_sweep: float, last_second: float) -> None:
        self.clock, self._last_sweep, self._last_second = clock, last_sweep, last_second
        self._sweeps, self._seconds = last_sweep - clock.swept, last_second - clock.elapsed

    def at_most(self, sweeps: int) -> "Span":
        """The next so many sweeps, or fewer if the whole budget ends first."""
        clock = self.clock
        last_second = (clock.seconds or math.inf) * (1 - _RESERVE)
        return Span(clock, min(clock.swept + sweeps, clock.sweeps or math.inf), last_second)

    def chunks(self, most: int, parts: int = 1, first: int = 1) -> Iterator[range]:
        """The numbers of the sweeps to run next: at least one, and about `parts` chunks or more.

        Against the clock, the `first` so many measure the pace.
        """
        clock, begun = self.clock, False
        while True:
            started = clock.elapsed
            left, whole = self._last_sweep - clock.swept, self._sweeps
            if clock.seconds:
                left = min(left, (self._last_second - started) / clock.pace if begun else first)
                whole = min(whole, self._seconds / clock.pace if begun else math.inf)
            if begun and (left < 0.5 or clock.interrupted):
                return
            count = max(1, int(min(most, left, whole / parts)))
            clock.swept += count
            yield range(clock.swept - count, clock.swept)
            clock.pace, begun = max((clock.elapsed - started) / count, 1e-9), True

    def steps(self, sweeps: int) -> Iterator[tuple[int, float, float]]:
        """Steps of so many sweeps, at least one. Each comes with its sweeps, and with the share of
        the budget that is spent before it and, at the last one's pace, after it.
        """
        clock = self.clock
        while True:
            started, count = clock.elapsed, int(max(1, min(sweeps, self._last_sweep - clock.swept)))
            shares = clock.spent(), clock.spent(count)
            clock.swept += count
            yield count, *shares
            clock.pace = (clock.elapsed - started) / count
            is_late = clock.elapsed + sweeps * clock.pace / 2 > self._last_second
            if is_late or clock.swept >= self._last_sweep or clock.interrupted:
                return

    @property
    def progress(self) -> float:
        clock = self.clock
        left = [
            (last - now) / max(whole, 1e-9)
            for last, now, whole in (
                (self._last_sweep, clock.swept, self._sweeps),
                (self._last_second, clock.elapsed, self._seconds),
            )
            if last < math.inf
        ]
        return 1 - min(left)
