"""How wide the annealer's moves may be."""

import math

from ..._planning.partition.partitioner import Bounds
from ..plan import SamplingPlan
from .blocks import PASSES

# That one second should allow; blocks are as wide as that leaves room for. More time goes to both
# alike, since frozen regions need more chains and not wider blocks.
_CHAIN_SWEEPS = 1.3e5
_EDGES_A_VARIABLE = 20  # that collapsing may add in a large model, unless γ is given (strips)


def wide_widths(plan: SamplingPlan) -> tuple[int, int, int]:
    alpha, beta, gamma = plan.widths
    scaled = _EDGES_A_VARIABLE * len(plan.network.cardinalities) * (plan.settings.gamma is None)
    return alpha, beta, max(gamma, scaled)


def widest(plan: SamplingPlan) -> Bounds:
    seconds = plan.clock.seconds
    chains = plan.sizes.chains(1024 if seconds else 256)
    sweeps = _CHAIN_SWEEPS * math.sqrt(seconds or 1) / chains
    return plan.sizes.bounds(wide_widths(plan), chains, sweeps, PASSES)
