"""Wide blocks, drawn exactly, in several passes that overlap."""

from ..._planning.partition.partitioner import Partitioning
from ..chains.kernel import Kernel
from ..plan import SamplingPlan
from .move import Layout, Move, Request

PASSES = 8  # that are kept at a time; half as many come first
_NEW_PASSES = 2  # in each round, so that frozen regions meet new blocks (relational models)


class Blocks(Move):
    name = "blocks"
    learns = True

    def serves(self, cheapest: Kernel) -> bool:
        return not cheapest.network.totals

    def planned(self, plan: SamplingPlan, request: Request, cheapest: Layout) -> Layout | None:
        layout = first_layout(plan, request)
        if plan.clock.past(request.deadline):
            return None
        return with_passes(plan, request, layout, PASSES // 2 - 1)

    def renewed(self, plan: SamplingPlan, request: Request, layout: Layout) -> Layout:
        return with_passes(plan, request, layout, _NEW_PASSES)


def first_layout(plan: SamplingPlan, request: Request) -> Layout:
    """A collapse, and one pass over what it leaves."""
    bounds, dependence, rng, deadline = request
    collapsed = plan.partitioner(bounds, deadline).collapse(dependence, rng)
    return with_passes(plan, request, Layout(bounds, Partitioning(collapsed, [])), 1)


def with_passes(plan: SamplingPlan, request: Request, layout: Layout, count: int) -> Layout:
    """Adds passes that overlap the present ones, and retires the oldest."""
    bounds, (collapsed, passes) = layout
    partitioner = plan.partitioner(bounds, request.deadline)
    left = plan.kernels.collapse_plan(collapsed).network
    for _ in range(count):
        if passes and (len(passes[0]) <= 1 or not bounds.beta):
            break
        blocks = partitioner.block(left, request.dependence, request.rng, passes)
        if passes and plan.clock.past(request.deadline):
            break
        passes = [*passes[1 - PASSES :], blocks] if len(blocks) > 1 else [blocks]
    return Layout(bounds, Partitioning(collapsed, passes))
