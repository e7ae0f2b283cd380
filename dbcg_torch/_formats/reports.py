"""Results as text: a table, JSON, CSV, and the competition's MAR and PR."""

import csv
import io
import json
import os
import re
from dataclasses import dataclass
from typing import Any

from .._display import printable, text_table
from .._errors import InputError
from .._model.model import Model
from .._settings import FORMATS
from .solutions import write_log_z, write_marginals
from .source import Path

_BY_ENDING = {".json": "json", ".csv": "csv", ".mar": "uai", ".pr": "pr"}


@dataclass(frozen=True)
class Report:
    """One model's result as plain data. Lists run over all states, or all variables."""

    model: Model
    variables: list[int]  # those to show
    summary: dict[str, Any]
    rounds: list[dict[str, Any]]
    probabilities: list[float]
    errors: list[float]
    r_hat: list[float] | None
    ess: list[float] | None

    def by_state(self, values: list[float]) -> dict[str, dict[str, float]]:
        model, starts = self.model, self.model._structure.network.state_starts.tolist()
        return {
            model.variables[v]: dict(
                zip(model._states_of(v).labels, values[starts[v] : starts[v + 1]], strict=True)
            )
            for v in self.variables
        }

    def by_variable(self, values: list[float] | None) -> dict[str, float] | None:
        return values and {self.model.variables[v]: values[v] for v in self.variables}  # type: ignore[return-value]

    def headline(self) -> str:
        facts = self.summary
        parts = [facts["method"]]
        if not facts["exact"]:
            parts.append("converged" if facts["converged"] else "NOT converged")
            parts.append(f"{facts['chains']} chains, {facts['sweeps']} sweeps")
        if facts["log_z"] is not None:
            error = "" if facts["exact"] else f" +/- {facts['log_z_standard_error']:.2g}"
            parts.append(f"log Z = {facts['log_z']:.9g}{error}")
        parts.append(f"{facts['seconds']:.3g} s")
        if "error" in facts:
            parts.append(f"mean Hellinger error {facts['error']:.3g}")
        return ", ".join(parts)


def format_for(path: Path | None) -> str:
    return _BY_ENDING.get(os.path.splitext(path or "")[1].lower(), "table")


def table_rows(report: Report, rounded: bool = False) -> tuple[list[str], list[list[Any]]]:
    """A header, and a row for each state."""
    errors = report.by_state(report.errors)
    r_hat, ess = report.by_variable(report.r_hat), report.by_variable(report.ess)
    rows = []
    for name, states in report.by_state(report.probabilities).items():
        for state, probability in states.items():
            numbers = [
                probability,
                *([errors[name][state], r_hat[name], ess[name]] if r_hat and ess else []),
            ]
            shown = map(format, numbers, (".6g", ".2g", ".3f", ".0f")) if rounded else numbers
            rows.append([name, state, *shown])
    sampled = ["standard_error", "r_hat", "ess"] if report.r_hat else []
    return ["variable", "state", "probability", *sampled], rows


def render(report: Report, format: str) -> str:
    match format:
        case "table":
            return f"{report.headline()}\n{text_table(*table_rows(report, rounded=True))}\n"
        case "json":
            content = report.summary | {
                "marginals": report.by_state(report.probabilities),
                "standard_errors": report.by_state(report.errors),
                "r_hat": report.by_variable(report.r_hat),
                "ess": report.by_variable(report.ess),
                "rounds": report.rounds,
            }
            return json.dumps(content, allow_nan=False) + "\n"
        case "csv":
            header, rows = table_rows(report)
            buffer = io.StringIO()
            writer = csv.writer(buffer, lineterminator="\n")
            writer.writerows([header, *([_inert(a), _inert(b), *rest] for a, b, *rest in rows)])
            return buffer.getvalue()
        case "uai":
            if report.variables != list(range(len(report.model.variables))):
                raise InputError("a MAR result has no names, so it cannot be limited to a query")
            marginals = report.by_state(report.probabilities).values()
            return write_marginals([list(states.values()) for states in marginals])
        case "pr":
            if report.summary["log_z"] is None:
                raise InputError(f"this run of {report.summary['method']!r} has no log Z for PR")
            return write_log_z(report.summary["log_z"])
    raise InputError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")


def _inert(name: str) -> str:
    """Keeps a spreadsheet from running a name as a formula, and a terminal from obeying it."""
    formula = name.lstrip().startswith(tuple("=+-@")) and not re.fullmatch(r"[+-]?[\d.]*", name)
    return "'" * formula + printable(name)
