"""Compiles partitionings, and keeps what the next one can share."""

from torch import Tensor

from .._arrays import Array
from .._planning.partition.partitioner import Partitioning
from .._planning.stages.stage import CollapsePlan, plan_collapse
from .._runtime.clock import Clock
from .._settings import Settings
from .chains.kernel import Kernel
from .chains.totals_kernel import TotalsKernel
from .target import Target


class Kernels:
    """The paper's samplers are Gibbs's; the annealer's may flip more `eager`ly."""

    def __init__(self, target: Target, settings: Settings, clock: Clock, eager: bool) -> None:
        self._target, self._settings, self._clock, self._eager = target, settings, clock, eager
        self._collapse_plan: tuple[bytes, CollapsePlan] | None = None
        self._kernel: Kernel | None = None

    def collapse_plan(self, collapsed: Array) -> CollapsePlan:
        if self._collapse_plan is None or self._collapse_plan[0] != collapsed.tobytes():
            plan = plan_collapse(self._target.network, collapsed)
            self._collapse_plan = collapsed.tobytes(), plan
        return self._collapse_plan[1]

    def of(self, partitioning: Partitioning) -> Kernel:
        """It replaces the one before."""
        with self._clock.planning():
            collapse_plan = self.collapse_plan(partitioning.collapsed)
            if self._kernel is None or self._kernel.collapse_plan is not collapse_plan:
                self._kernel = None  # frees the old tables first
                self._kernel = self.new(collapse_plan, self._target.values)
            self._kernel.set_passes(partitioning.passes)
        return self._kernel

    def new(self, collapse_plan: CollapsePlan, values: Tensor) -> Kernel:
        target = self._target
        flags = target.all_tables, target.maximises, self._eager
        kind = TotalsKernel if collapse_plan.network.totals else Kernel
        kernel = kind(collapse_plan, target.engine, self._settings, *flags)
        kernel.load(values)
        return kernel
