"""Every method, by the name that users give. A new one is added here."""

import functools
from typing import TYPE_CHECKING, Literal

from ..._errors import InputError

if TYPE_CHECKING:
    from .method import Method

MethodName = Literal["auto", "exact", "annealed", "bp", "gibbs", "sbg", "sbcg", "dbcg"]
SamplerName = Literal["auto", "annealed", "gibbs", "sbg", "sbcg", "dbcg"]
SearchName = Literal["auto", "exact", "annealed", "bp"]


@functools.cache
def methods() -> dict[str, tuple["Method", ...]]:
    """The methods of each name, in the order in which they are tried."""
    # Imported here, since the command line reads the names above without waiting for torch.
    from ..._sampling import scheme
    from .exact.method import ExactMethod
    from .propagation import PropagationMethod
    from .sampling.method import SamplingMethod

    return {
        "auto": (ExactMethod(has_fallback=True), SamplingMethod(scheme.ANNEALED, guided=True)),
        "exact": (ExactMethod(has_fallback=False),),
        "annealed": (SamplingMethod(scheme.ANNEALED),),
        "bp": (PropagationMethod(),),
        "gibbs": (SamplingMethod(scheme.GIBBS),),
        "sbg": (SamplingMethod(scheme.SBG),),
        "sbcg": (SamplingMethod(scheme.SBCG),),
        "dbcg": (SamplingMethod(scheme.DBCG),),
    }


def can(name: str, ability: str) -> bool:
    """Whether all the methods of a name have an ability."""
    return all(ability in method.abilities for method in methods()[name])


def require(name: str, ability: str, caller: str) -> None:
    """Raises unless the methods of that name have the ability, and lists those that do."""
    if not can(name, ability):
        *others, last = (repr(each) for each in methods() if can(each, ability))
        raise InputError(f"{caller} takes method {', '.join(others)} or {last}, not {name!r}")
