"""Every move. A new one is added here."""

from .blocks import Blocks
from .move import Move
from .single_sites import SingleSites
from .swaps import Swaps
from .swendsen_wang import SwendsenWang

SINGLE_SITES, BLOCKS = SingleSites(), Blocks()  # the paper's samplers have only these
SWAPS = Swaps()
# From the cheapest to the dearest.
MOVES: dict[str, Move] = {move.name: move for move in (SINGLE_SITES, SWAPS, SwendsenWang(), BLOCKS)}
