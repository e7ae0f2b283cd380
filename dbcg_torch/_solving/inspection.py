"""Plans a problem without running it, and reports the costs."""

import numpy as np

from .._arrays import IMPOSSIBLE, owners
from .._display import byte_size
from .._results.plan import Plan
from .._settings import DEFAULT_SECONDS
from .methods.method import Report
from .methods.table import able
from .problems.problem import Problem


def inspected(problem: Problem) -> Plan:
    """It reports on `auto` in any case, and on the method that was named."""
    name = problem.settings.method
    with problem.working():
        reports = _reports("auto", problem)
        exact, last, auto = reports[0], reports[-1], next(each for each in reports if each.verb)
        is_known = name in ("auto", *(each.method for each in reports))
        own = [] if is_known else _reports(name, last.problem)
        papers = next((each for each in own if each.partition), None)
        papers = papers or _reports("dbcg", last.problem)[0]
        lines = _sizes(papers.problem)
    for each in (*reports, *own):
        lines |= each.lines
    budget = f"{problem.settings.time or DEFAULT_SECONDS:g} s and {byte_size(problem.memory)}"
    lines["auto"] = f"would {auto.verb}, given {budget}"
    lines |= {each.method: f"would {each.verb}" for each in own}
    # A sampler is named to see its partition, and `method` then still says whether one is needed.
    chosen = next((each for each in own if not each.partition), auto)
    assert exact.cost and papers.partition
    return Plan(
        chosen.method, exact.cost.seconds, exact.cost.bytes, papers.partition, [*lines.items()]
    )


def _reports(name: str, problem: Problem) -> list[Report]:
    """As in the dispatch, each method starts from the simplification of the one before."""
    reports = []
    for method in able(name, problem.question.need):
        reports.append(method.report(problem))
        problem = reports[-1].problem
    return reports


def _sizes(problem: Problem) -> dict[str, str]:
    model, left = problem.decomposition.model, problem.simplifier
    count, cells = len(model.cardinalities), int(problem.model._structure.cells.sum())
    zeros = sum(float((part < IMPOSSIBLE).sum()) / len(part) for part in problem.values.parts[1:])
    free = int((left.variables < count).sum())
    left_out, sizes = problem.decomposition.left_out, model.cardinalities
    fixed, dead = count - free - len(left_out), ~problem.values.alive[: sum(sizes)]
    removed = int((dead & ~np.isin(owners(sizes), left_out)).sum())
    return {
        "model": f"{count:,} variables of up to {max(model.cardinalities)} states, "
        f"{len(model._scopes):,} factors, {cells:,} cells",
        "zeros": f"{zeros / max(cells, 1):.1%} of the cells",
        "simplified": f"{fixed:,} variables fixed and "
        f"{removed:,} states removed; "
        f"{free:,} variables and {left.network.size:,} cells are left",
    }
