"""What lies to the left and to the right of some sites, kept up while the line changes."""

from collections.abc import Callable

from torch import Tensor

from .frontier import Change

Extend = Callable[[Tensor, int, bool], Tensor]  # a side, by the site at a place, and if leftwards


class Sides:
    """The scale of a side means nothing."""

    def __init__(self, end: Tensor) -> None:
        self._lefts, self._rights = [end], [end]

    def forget(self, change: Change, sites: int) -> None:
        """The line has so many sites after the change."""
        if change.length:
            del self._lefts[change.first + 1 :]
            del self._rights[sites - change.first - change.length + 1 :]

    def of(self, first: int, count: int, sites: int, extend: Extend) -> tuple[Tensor, Tensor]:
        lefts, rights, beyond = self._lefts, self._rights, sites - first - count
        while len(lefts) <= first:
            lefts.append(extend(lefts[-1], len(lefts) - 1, False))
        while len(rights) <= beyond:
            rights.append(extend(rights[-1], sites - len(rights), True))
        return lefts[first], rights[beyond]
