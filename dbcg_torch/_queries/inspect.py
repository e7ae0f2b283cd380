"""What a user needs to know before a run."""

import random
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

from .._arrays import IMPOSSIBLE
from .._display import byte_size, html_table, text_table
from .._model.evidence import Evidence
from .._model.model import Model
from .._pickling.stored import Stored
from .._planning.partition.dependence import Dependence
from .._planning.partition.partitioner import pass_cells
from .._sampling.dynamic import partition
from .._settings import DEFAULT_SECONDS, PAPER_METHODS, Options, Partition, Settings
from .._solving.methods.exact.choosing import describe, find_solver, is_affordable
from .._solving.methods.sampling.answers import public_partition
from .._solving.methods.sampling.planning import piece_rows, sampling_plan
from .._solving.problems.problem import Problem, parts_of


@dataclass(frozen=True, repr=False)
class Plan(Stored):
    """Printing it gives a cost report."""

    method: str  # what `auto` would do
    exact_seconds: float
    exact_bytes: float
    partition: Partition  # the paper's first one, from the graph alone
    _lines: list[tuple[str, str]] = field(default_factory=list)

    def __repr__(self) -> str:
        return text_table(self._lines[0], self._lines[1:])

    def _repr_html_(self) -> str:
        return html_table("Plan", (), self._lines, len(self._lines))

    def _plain(self) -> dict[str, Any]:
        return vars(self) | {"partition": tuple(self.partition)}

    def _restore(self, plain: dict[str, Any]) -> None:
        vars(self).update(plain, partition=Partition(*plain["partition"]))


def inspect(model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> Plan:
    """Plans, but runs nothing. Takes the options of `marginals`."""
    settings = replace(Settings.parse(options), checkpoint=None, distributed=False)
    problem = Problem(model, parts_of(model, evidence), replace(settings, method="auto"))
    with problem.working():
        cost = find_solver(problem).cost
        exact, simplifier = is_affordable(problem, cost), problem.simplifier
        problem.settings = (
            settings if settings.method in PAPER_METHODS else replace(settings, method="dbcg")
        )
        piece = problem.piece(
            piece_rows(problem, simplifier)[0],
            problem.clock.seconds and problem.clock.left_seconds,
            simplifier,
        )
        with piece.clock.running():
            plan, widths = sampling_plan(piece, simplifier), problem.settings.widths()
            unknown, rng = (
                Dependence.unknown(len(simplifier.variables)),
                random.Random(settings.seed or 0),
            )
            partitioning = plan.first_partitioning or partition(
                plan, plan.bounds(widths, plan.chains()), unknown, rng
            )
    (blocks,), network, structure = partitioning.passes, simplifier.network, model._structure

    count, states = len(model.cardinalities), sum(model.cardinalities)
    cells = int(structure.cells.sum())
    zeros = sum(float((part < IMPOSSIBLE).sum()) / len(part) for part in problem.parts[1:]) / max(
        cells, 1
    )
    lines = {
        "model": f"{count:,} variables of up to {max(model.cardinalities)} states, "
        f"{len(structure.scopes):,} factors, {cells:,} cells",
        "zeros": f"{zeros:.1%} of the cells",
        "simplified": f"{count - len(network.cardinalities):,} variables fixed and "
        f"{states - int(problem.alive.sum()):,} states removed; "
        f"{len(network.cardinalities):,} variables and {network.size:,} cells are left",
        "exact": describe(cost, problem),
        "partition": "at alpha = {}, beta = {}, gamma = {}: ".format(*widths)
        + f"{len(partitioning.collapsed):,} collapsed, {len(blocks):,} blocks "
        f"(the largest of {blocks.lengths.max(initial=0):,} variables), "
        f"{pass_cells(plan.collapse_plan(partitioning.collapsed).network, blocks):,.0f} cells a sweep",
        "auto": f"would {'answer exactly' if exact else 'sample with method annealed'}, given "
        f"{settings.time or DEFAULT_SECONDS:g} s and {byte_size(problem.memory)}",
    }
    method = "exact" if exact else "annealed"
    return Plan(
        method,
        cost.seconds,
        cost.bytes,
        public_partition(model, simplifier.variables, partitioning, problem.descendants),
        list(lines.items()),
    )
