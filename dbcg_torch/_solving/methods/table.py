"""Every method, by the name that users give. A new one is added here."""

import functools
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from .method import Method

MethodName = Literal[
    "auto", "exact", "compressed", "annealed", "bp", "gibbs", "sbg", "sbcg", "dbcg"
]
SamplerName = Literal["auto", "annealed", "gibbs", "sbg", "sbcg", "dbcg"]
SearchName = Literal["auto", "exact", "annealed", "bp"]


@functools.cache
def methods() -> dict[str, tuple["Method", ...]]:
    """The methods of each name, in the order in which they are tried."""
    # Imported here, since the command line reads the names above without waiting for torch.
    from ..._sampling import scheme
    from .compressed.method import CompressedMethod
    from .exact.method import ExactMethod
    from .marginal_map.method import MarginalMap
    from .propagation import PropagationMethod
    from .sampling.method import SamplingMethod
    from .sampling.persistent import PersistentMethod
    from .sampling.search import SearchMethod

    def chains(how: scheme.Scheme, guided: bool = False) -> tuple["Method", ...]:
        searching = (SearchMethod(guided), MarginalMap()) if how.anneals else ()
        return SamplingMethod(how, guided), PersistentMethod(how), *searching

    return {
        "auto": (
            ExactMethod(has_fallback=True),
            CompressedMethod(has_fallback=True),
            *chains(scheme.ANNEALED, guided=True),
        ),
        "exact": (ExactMethod(has_fallback=False), MarginalMap(may_climb=False)),
        "compressed": (CompressedMethod(has_fallback=False),),
        "annealed": chains(scheme.ANNEALED),
        "bp": (PropagationMethod(), MarginalMap()),
        "gibbs": chains(scheme.GIBBS),
        "sbg": chains(scheme.SBG),
        "sbcg": chains(scheme.SBCG),
        "dbcg": chains(scheme.DBCG),
    }


def able(name: str, ability: str) -> list["Method"]:
    """The methods of that name which have the ability."""
    return [method for method in methods()[name] if ability in method.abilities]
