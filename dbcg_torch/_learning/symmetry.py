"""Starts from which EM cannot learn what a hidden variable means."""

import itertools

import numpy as np

from .._errors import warn
from .._model.model import Model
from .cases import Cases


def warn_of_symmetry(model: Model, cases: Cases) -> None:
    """Of a hidden node with two states that none of its other children tell apart."""
    width = len(cases.sequences.sizes)
    for node in cases.hidden_nodes():
        effects = []
        for table in cases.sequences.tables:
            if len(table.owners) and table.owners[0] % width != node:
                axes = np.flatnonzero(table.scopes[0] % width == node).tolist()
                if axes and table.wide:  # its terms treat the states differently
                    break
                effects += [table.values.detach().movedim(axis, 0).flatten(1) for axis in axes]
        else:
            pairs = itertools.combinations(range(model.cardinalities[node]), 2) if effects else ()
            same = (p for p in pairs if all(each[p[0]].allclose(each[p[1]]) for each in effects))
            if pair := next(same, None):
                one, other = (model.states(model.variables[node])[state] for state in pair)
                name = model.variables[node].removesuffix("[0]" * (cases.sequences.steps > 1))
                warn(
                    f"the start is symmetric in the hidden variable {name!r}: its states {one!r} "
                    f"and {other!r} have the same effect, so EM cannot tell them apart. Start from "
                    "tables that differ between them, or give restarts=1 or more for random ones"
                )
