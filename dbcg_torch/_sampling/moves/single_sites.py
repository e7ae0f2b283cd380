"""The cheapest move: each variable alone."""

from dataclasses import replace

from ..._planning.stages.sites import is_pairwise
from ..plan import SamplingPlan
from .blocks import first_layout
from .move import Layout, Move, Request


class SingleSites(Move):
    name = "single sites"

    def first(self, plan: SamplingPlan, request: Request) -> Layout:
        """After the collapses that add no edge. The other moves start from this layout.

        What is left of a pairwise model takes the cheapest kind of sweep only if the collapse feeds
        its unary tables alone.
        """
        bounds = replace(request.bounds, beta=0, gamma=0)
        layout = first_layout(plan, request._replace(bounds=bounds))
        collapse = plan.kernels.collapse_plan(layout.partitioning.collapsed)
        if is_pairwise(plan.network) and collapse.feeds_joint_tables:
            return first_layout(plan, request._replace(bounds=replace(bounds, alpha=1)))
        return layout
