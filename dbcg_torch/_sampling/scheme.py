"""What tells the samplers apart."""

from typing import NamedTuple

from .._settings import Estimator, Settings


class Scheme(NamedTuple):
    name: str
    collapses: bool = True
    blocks: bool = True
    repartitions: bool = False  # by Alg. 1 and 2, in every round
    anneals: bool = False
    estimator: Estimator = "rao-blackwell"  # this and the next two are defaults
    width: int = 8  # α and β
    edges_per_width: int = 50  # γ / α

    @property
    def ignores(self) -> set[str]:
        """The options that make no difference to it."""
        uses = {"alpha": self.collapses, "gamma": self.collapses, "beta": self.blocks}
        return {option for option, is_used in uses.items() if not is_used}

    def widths(self, settings: Settings) -> tuple[int, int, int]:
        """α, β and γ."""
        alpha = self.width if settings.alpha is None else settings.alpha
        beta = self.width if settings.beta is None else settings.beta
        gamma = self.edges_per_width * alpha if settings.gamma is None else settings.gamma
        return alpha * self.collapses, beta * self.blocks, gamma


GIBBS = Scheme("gibbs", collapses=False, blocks=False, estimator="mixture")
SBG = Scheme("sbg", collapses=False)
SBCG = Scheme("sbcg")
DBCG = Scheme("dbcg", repartitions=True)
ANNEALED = Scheme("annealed", anneals=True, width=13, edges_per_width=400)  # narrowed by the budget
