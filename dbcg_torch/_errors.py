"""What the package raises and warns of."""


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
