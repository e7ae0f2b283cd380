"""A sweep as the contraction runs it. Gates of one form are set up together."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, integers
from ..._model.network import Network
from .sweep import Sweep


class Form(NamedTuple):
    """What a gate does to its own variables, which are numbered from 0.

    A *cell* is a joint state of them. The first `kept` are those that a later gate has too.
    """

    sizes: tuple[int, ...]
    kept: int
    before: tuple[int, ...]  # the variable of each site
    after: tuple[int, ...]
    scopes: tuple[tuple[int, ...], ...]  # of its tables

    def shape(self, variables: tuple[int, ...]) -> tuple[int, ...]:
        """An empty line is one site with one state."""
        return tuple(self.sizes[variable] for variable in variables) or (1,)

    def entries(self, variables: tuple[int, ...]) -> Array:
        """Where each cell lies in a table over these variables, which may repeat."""
        states = np.indices(self.sizes).reshape(len(self.sizes), -1)
        found = np.zeros_like(states[0])
        for variable in variables:
            found = found * self.sizes[variable] + states[variable]
        return found


class Step(NamedTuple):
    first: int  # site
    form: int
    variables: tuple[int, ...]  # the network's, for the form's
    starts: tuple[int, ...]  # of its tables, among the network's cells


@dataclass(frozen=True, eq=False)
class Steps:
    forms: list[Form]
    steps: list[Step]
    constant: int  # the network's cell that is in no gate
    width: int  # the most sites in the line
    shifts: int  # how many sites lie between one step and the next, in all

    @classmethod
    def of(cls, sweep: Sweep, network: Network) -> "Steps":
        scopes, starts = network.scopes.tolist(), network.starts.tolist()
        sizes, forms, steps = network.cardinalities.tolist(), dict[Form, int](), []
        later: set[int] = set()
        for first, before, after, tables in reversed(sweep.gates):
            held = dict.fromkeys([*after, *before, *(v for table in tables for v in scopes[table])])
            variables = sorted(held, key=lambda variable: variable not in later)
            own = variables.index
            form = Form(
                tuple(sizes[variable] for variable in variables),
                len(later.intersection(held)),
                tuple(map(own, before)),
                tuple(map(own, after)),
                tuple(tuple(map(own, scopes[table])) for table in tables),
            )
            number = forms.setdefault(form, len(forms))
            steps.append(Step(first, number, tuple(variables), tuple(starts[t] for t in tables)))
            later.update(held)
        firsts, taken, left = (
            integers([(gate.first, len(gate.before), len(gate.after)) for gate in sweep.gates])
            .reshape(-1, 3)
            .T
        )
        gaps = np.maximum(firsts[1:] - (firsts + left)[:-1], firsts[:-1] - (firsts + taken)[1:]) + 1
        width = int(np.cumsum(left - taken).max(initial=0))
        return cls([*forms], steps[::-1], network.constant, width, int(gaps.clip(0).sum()))
