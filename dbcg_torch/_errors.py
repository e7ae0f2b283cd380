"""What the package raises and warns of."""

import sys
import warnings

_PASSED = (__package__, "torch", "contextlib")


class Error(Exception):
    """The base of every error that the package raises on purpose. Its message is one line.

    Example:
        >>> try:
        ...     dbcg.load("missing.uai")
        ... except dbcg.Error as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(Error, ValueError):
    """A model, file, option or piece of evidence is wrong.

    Example:
        >>> dbcg.marginals(dbcg.Model([2], []), sweps=10)
        Traceback (most recent call last):
        dbcg_torch._errors.InputError: there is no option 'sweps'; the nearest is 'sweeps'
    """


class ImpossibleEvidenceError(InputError):
    """No joint state has positive probability. `impossible="mark"` answers the other rows instead.

    Example:
        >>> dbcg.marginals(dbcg.Model([2], [dbcg.Factor([0], [0, -torch.inf])]), {0: 1})
        Traceback (most recent call last):
        dbcg_torch._errors.ImpossibleEvidenceError: the evidence is impossible: 0=1 has ...
    """


class BudgetError(Error, RuntimeError):
    """The work does not fit the time or memory given.

    Example:
        >>> dbcg.sample(dbcg.Model([2], []), 10**9, memory="1GB")
        Traceback (most recent call last):
        dbcg_torch._errors.BudgetError: 1,000,000,000 samples need 32 GB, more than ...
    """


class ConvergenceWarning(UserWarning):
    """The samples do not support the answer. A result's `warning` has the same text.

    Example:
        >>> dbcg.marginals(dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2))]), method="gibbs",
        ...                sweeps=2).warning
        'not converged: there were too few sweeps to judge mixing; try more time or sweeps'
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Points at the user's line, however many calls of this package and of torch lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
