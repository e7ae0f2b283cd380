"""The time or sweeps that a run may use, and their division into rounds."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from .._settings import Settings
from .ranks import Ranks

T = TypeVar("T")

_ROUNDS = 10
# Rounds stay short enough for checkpoints, callbacks and dead ranks to be noticed in good time.
_LONGEST_SECONDS, _LONGEST_SWEEPS = 10.0, 2000
_RESERVE = 0.02  # of the time, for putting the result together


class Clock:
    """Only time inside `running()` counts, so a notebook can pause between rounds.

    Code that may use only some of the budget is handed a `part`. A GPU queues its work, so a clock
    with a time budget calls `wait` before it is read.
    """

    def __init__(
        self,
        seconds: float | None,
        sweeps: int | None,
        wait: Callable[[], None],
        ranks: Ranks | None = None,
    ) -> None:
        self._budget, self._wait, self._ranks = (seconds, sweeps), wait, ranks or Ranks(False)
        self.report: Callable[[], object] = lambda: None  # called often, for a progress bar
        self._swept, self._pace = 0, 0.0  # seconds a sweep, as last measured
        self._earlier_seconds = self._planning_seconds = 0.0
        self._interruption = threading.Event()
        self._since: float | None = None
        self._planning = False

    @property
    def seconds(self) -> float | None:
        return self._budget[0]

    @property
    def sweeps(self) -> int | None:
        return self._budget[1]

    @property
    def swept(self) -> int:
        return self._swept

    @property
    def planning_seconds(self) -> float:
        return self._planning_seconds

    @property
    def interrupted(self) -> bool:
        return self._interruption.is_set()

    def interrupt(self) -> None:
        """This clock, the one that it is a part of, and all their parts."""
        self._interruption.set()

    def count(self, sweeps: int, seconds: float) -> None:
        """Records work that is done."""
        self._swept, self._pace = self._swept + sweeps, max(seconds / max(sweeps, 1), 1e-9)

    def agreed(self, choose: Callable[[], T]) -> T:
        """A choice that depends on the time. All who share the run get the same one."""
        return self._ranks.decide(choose)

    def anywhere(self, flag: bool) -> bool:
        """Whether it holds for any who share the run."""
        return self._ranks.any(flag)

    def is_over(self, ahead: float = 0) -> bool:
        """Whether any who share the run were interrupted, or cannot afford so many sweeps."""
        return self.anywhere(self.interrupted or self.spent(ahead) >= 1)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        if self._since is not None:
            yield
            return
        self._since = time.monotonic()
        try:
            yield
        finally:
            self._earlier_seconds, self._since = self.elapsed, None

    @contextlib.contextmanager
    def planning(self) -> Iterator[None]:
        started, nested, self._planning = self.elapsed, self._planning, True
        try:
            yield
        finally:
            self._planning = nested
            self._planning_seconds += 0 if nested else self.elapsed - started

    @property
    def elapsed(self) -> float:
        if self._since is None:
            return self._earlier_seconds
        if self.seconds:
            self._wait()
        return self._earlier_seconds + time.monotonic() - self._since

    @property
    def left_seconds(self) -> float:
        return max(self.seconds - self.elapsed, 1e-3) if self.seconds else math.inf

    def part(self, seconds: float | None) -> "Clock":
        """A clock for so many of the seconds, and for as many sweeps again."""
        clock = Clock(seconds, self.sweeps, self._wait, self._ranks)
        clock._interruption, clock.report = self._interruption, self.report
        return clock

    def alone(self, seconds: float | None, heeds_interrupts: bool = True) -> "Clock":
        """A part that no other rank shares."""
        clock = self.part(seconds)
        clock._ranks = Ranks(False)
        clock._interruption = self._interruption if heeds_interrupts else threading.Event()
        return clock

    def go_on(self, more: Settings | None) -> None:
        """After an interruption, or with `more` budget from here."""
        self._interruption.clear()
        if more:
            self._budget = (
                more.seconds and self.elapsed + more.seconds,
                more.sweeps and self.swept + more.sweeps,
            )

    def resume(self, seconds: float, planning_seconds: float, swept: int) -> None:
        """Takes on what a saved run had spent."""
        self._earlier_seconds += seconds
        self._planning_seconds, self._swept = planning_seconds, swept

    def spent(self, ahead: float = 0) -> float:
        """The share used up, once `ahead` more sweeps are done."""
        seconds = (self.seconds or math.inf) * (1 - _RESERVE)
        return max(
            (self.elapsed + ahead * self._pace) / seconds,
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

    def aside(self, sweeps: int | None, share: float) -> "Span":
        """So many sweeps that do not count, or fewer if they take that share of the time."""
        clock = Clock(self.seconds and share * self.seconds, sweeps, self._wait, self._ranks)
        clock._interruption, clock._since = self._interruption, time.monotonic()
        return Span(clock, sweeps or math.inf, clock.seconds or math.inf)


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
                left = min(left, (self._last_second - started) / clock._pace if begun else first)
                whole = min(whole, self._seconds / clock._pace if begun else math.inf)
            if begun and (left < 0.5 or clock.interrupted):
                return
            count = max(1, int(min(most, left, whole / parts)))
            clock._swept += count
            yield range(clock.swept - count, clock.swept)
            clock._pace, begun = max((clock.elapsed - started) / count, 1e-9), True

    def steps(self, sweeps: int, pace: float) -> Iterator[tuple[int, float, float]]:
        """Steps of so many sweeps, at least one. Each comes with its sweeps, and with the share of
        the budget that is spent before it and, at the last one's `pace`, after it.
        """
        clock = self.clock
        clock._pace = pace
        while True:
            started, count = clock.elapsed, int(max(1, min(sweeps, self._last_sweep - clock.swept)))
            shares = clock.spent(), clock.spent(count)
            clock._swept += count
            yield count, *shares
            clock._pace = (clock.elapsed - started) / count
            is_late = clock.elapsed + sweeps * clock._pace / 2 > self._last_second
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
