"""What a user needs to know before a run."""

import random
from dataclasses import dataclass, field, replace
from typing import Unpack

from .._arrays import IMPOSSIBLE
from .._display import byte_size, html_table, text_table
from .._model.evidence import Evidence
from .._model.model import Model
from .._planning.dependence import Dependence
from .._planning.partition import Layout, block_cells
from .._settings import DEFAULT_SECONDS, PAPER_METHODS, Options, Partition, Settings
from .answers import public_partition
from .exactly import describe, exact_cost
from .session import Session


@dataclass(frozen=True, repr=False)
class Plan:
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


def inspect(model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> Plan:
    """Plans, but runs nothing. Takes the options of `marginals`."""
    settings = replace(Settings.parse(options), checkpoint=None, distributed=False)
    session = Session(model, evidence, replace(settings, method="auto"))
    problem = session.problem
    with session.budget.running():
        cost = exact_cost(session)
    network = problem.network

    session.settings = (
        settings if settings.method in PAPER_METHODS else replace(settings, method="dbcg")
    )
    session.budget.earlier_seconds = 0
    task, widths = session.task(lambda: None), session.settings.widths()
    partitioner = task.partitioner(task.bounds(widths, task.chains()))
    unknown, rng = Dependence.unknown(len(network.cardinalities)), random.Random(settings.seed or 0)
    if (layout := task.first_layout) is None:
        collapsed = partitioner.collapse(unknown, rng)
        layout = Layout(collapsed, [partitioner.block(collapsed, unknown, rng)])
    (blocks,), left = layout.passes, partitioner.reduction(layout.collapsed).network

    states = sum(model.cardinalities)
    tables = problem.raw[states:]
    zeros = float((tables < IMPOSSIBLE).sum()) / max(tables.numel(), 1)
    method = "exact" if cost.plan else "annealed"
    lines = {
        "model": f"{len(model.variables):,} variables of up to {max(model.cardinalities)} states, "
        f"{len(model._scopes):,} factors, {len(tables):,} cells",
        "zeros": f"{zeros:.1%} of the cells",
        "simplified": f"{len(model.variables) - len(network.cardinalities):,} variables fixed and "
        f"{states - int(problem.simplified.alive.sum()):,} states removed; "
        f"{len(network.cardinalities):,} variables and {network.size:,} cells are left",
        "exact": describe(cost, session),
        "partition": "at alpha = {}, beta = {}, gamma = {}: ".format(*widths)
        + f"{len(layout.collapsed):,} collapsed, {len(blocks):,} blocks "
        f"(the largest of {max(map(len, blocks), default=0):,} variables), "
        f"{sum(block_cells(left, block) for block in blocks):,} cells a sweep",
        "auto": f"would {'answer exactly' if cost.plan else 'sample with method annealed'}, given "
        f"{settings.time or DEFAULT_SECONDS:g} s and {byte_size(session.memory)}",
    }
    partition = public_partition(problem, layout)
    return Plan(method, cost.seconds, cost.bytes, partition, list(lines.items()))
