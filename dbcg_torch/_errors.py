"""What the package raises and warns of."""

import sys
import warnings

_PASSED = (__package__, "torch", "contextlib")


class Error(Exception):
    """Base of every error that the package raises on purpose. Its message is one line."""


class InputError(Error, ValueError):
    """A model, file, option or piece of evidence is wrong."""


class ImpossibleEvidenceError(InputError):
    """No joint state has positive probability."""


class BudgetError(Error, RuntimeError):
    """The work does not fit the time or memory given."""


class ConvergenceWarning(UserWarning):
    """The samples do not support the answer."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Points at the user's line, however many calls of this package and of torch lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
