"""What `fit` returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._model.model import Model
from .._pickling.stored import Stored


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Stored):
    """What `fit` returns.

    Attributes:
        model: The network with its new tables.
        log_likelihoods: That of all the data after each iteration, (iterations,), in float64.
        converged: Whether the last iteration gained less than the tolerance.
        exact: Whether all inference was exact. If not, the log likelihoods are estimates.

    Example:
        >>> coin = dbcg.bayesian_network([dbcg.Node("Coin", ["heads", "tails"], [0.5, 0.5])])
        >>> dbcg.fit(coin, [{"Coin": "heads"}, {"Coin": "tails"}])
        Fit(converged after 1 iteration, log likelihood -1.38629436)
    """

    model: Model
    log_likelihoods: Tensor
    converged: bool
    exact: bool

    def __repr__(self) -> str:
        return f"Fit({self._headline()})"

    def _headline(self) -> str:
        count, about = len(self.log_likelihoods), "" if self.exact else "about "
        return (
            f"{'' if self.converged else 'NOT '}converged after {count} iteration"
            f"{'s' * (count != 1)}, log likelihood {about}{float(self.log_likelihoods[-1]):.9g}"
        )

    def _plain(self) -> dict[str, Any]:
        return dict(vars(self))

    def _restore(self, plain: dict[str, Any]) -> None:
        vars(self).update(plain)
