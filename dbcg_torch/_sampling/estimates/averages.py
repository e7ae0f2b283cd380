"""The running estimate (Eq. 5), kept apart by group and by stretch of the run."""

from typing import NamedTuple

import torch
from torch import Tensor

from .moments import Moments, merged_moments

_MOST_SEGMENTS = 12
# Of chains: a random start, a run too brief to be judged, or one that selected whole chains,
# regions within each group, or regions among all groups.
ORIGINS = ("random", "brief", "weights", "regions", "pooled")


class Segment(NamedTuple):
    """Means over some consecutive sweeps."""

    sweeps: float
    marginals: Tensor  # (models, groups, states)
    tables: Tensor  # (models, cells) over all groups; empty unless asked for
    trace: Tensor  # (draws, variables, traced chains)
    moments: Moments | None = None  # of the user's function, if there is one


class Averages(NamedTuple):
    """What one set of chains has shown. Groups are those of all ranks."""

    segments: list[Segment]
    group_chains: int
    log_z: Tensor | None = None  # (models, groups), from annealing
    origin: str = "random"
    best_score: Tensor | None = None  # (models,): log Z is no less
    earlier: Tensor | None = None  # (models, states): a shorter run's estimate, to show the bias
    earlier_errors: Tensor | None = None
    independent: bool = False  # whether every sweep was an exact draw
    solved: bool = False  # whether every sweep gave the exact answer
    log_z_bias: Tensor | None = None  # (models,): the size of an error that all groups may share
    earlier_moments: Moments | None = None
    unweighed: Tensor | None = (
        None  # (models,), once phases were weighed: where some may be missing
    )

    @property
    def sweeps(self) -> float:
        return sum(segment.sweeps for segment in self.segments)

    def weights(self, groups: int, like: Tensor) -> Tensor:
        """(models, groups): by their estimates of Z where chains were weighed whole."""
        if self.origin == "weights" and self.log_z is not None:
            return self.log_z.softmax(1)
        return like.new_full((len(like), groups), 1 / groups, dtype=torch.float64)


def merged(segments: list[Segment]) -> Segment:
    """Weighs by samples, where Eq. 5 has rounds of one length."""
    if len(segments) == 1:
        return segments[0]
    sweeps = sum(segment.sweeps for segment in segments)
    marginals, tables = (torch.zeros_like(part) for part in segments[0][1:3])
    for segment in segments:
        marginals.add_(segment.marginals, alpha=segment.sweeps / sweeps)
        tables.add_(segment.tables, alpha=segment.sweeps / sweeps)
    trace = torch.cat([segment.trace for segment in segments])
    moments = [segment.moments for segment in segments if segment.moments]
    return Segment(sweeps, marginals, tables, trace, merged_moments(moments) if moments else None)


def appended(segments: list[Segment], segment: Segment) -> list[Segment]:
    """Merges the shortest neighbours when there are many, so memory does not grow with a run."""
    segments = [*segments, segment]
    if len(segments) > _MOST_SEGMENTS:
        at = min(range(_MOST_SEGMENTS), key=lambda i: segments[i].sweeps + segments[i + 1].sweeps)
        joined = merged(segments[at : at + 2])
        segments[at : at + 2] = [joined._replace(trace=joined.trace[::2].clone())]
    return segments


def halves_of(segments: list[Segment], burn_in: float) -> list[Segment]:
    """The two halves of what follows the first `burn_in` share; one if that is all there is."""

    def nearest(segments: list[Segment], share: float, least: int) -> int:
        sweeps = [segment.sweeps for segment in segments]
        return min(
            range(least, len(sweeps)), key=lambda i: abs(sum(sweeps[:i]) - share * sum(sweeps))
        )

    kept = segments[nearest(segments, burn_in, 0) :]
    if len(kept) == 1:
        return kept
    middle = nearest(kept, 0.5, 1)
    return [merged(kept[:middle]), merged(kept[middle:])]
