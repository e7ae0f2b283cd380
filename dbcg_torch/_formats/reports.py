"""Results as text: a table, JSON, CSV, and the competition's MAR and PR."""

import csv
import functools
import io
import json
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from .._display import printable, text_table
from .._errors import InputError
from .._model.model import Model
from .._settings import Format
from .solutions import write_log_z, write_marginals
from .text.source import Path

Labels = Sequence[dict[str, Any]]  # for each row of a batch; a single model has one that is empty

_BY_ENDING = {
    ".json": "json",
    ".csv": "csv",
    ".mar": "uai",
    ".mpe": "uai",
    ".map": "uai",
    ".mmap": "uai",
    ".pr": "pr",
}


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

    @property
    def has_bars(self) -> bool:
        return has_error_bars(self.summary["method"], self.summary["exact"])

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
        if facts.get("impossible"):
            return "the evidence is IMPOSSIBLE"
        parts = [facts["method"]]
        if not facts["exact"]:
            parts.append("converged" if facts["trusted"] else "NOT converged")
            chains = f"{facts['chains']} chains, " * bool(facts["chains"])
            parts += [f"{chains}{facts['sweeps']} sweeps"] * (facts["method"] != "compressed")
        if facts["log_z"] is not None:
            error = facts["log_z_standard_error"]
            error = "" if facts["exact"] or error is None else f" +/- {error:.2g}"
            parts.append(f"log Z = {facts['log_z']:.9g}{error}")
        parts.append(f"{facts['seconds']:.3g} s")
        if "error" in facts:
            parts.append(f"mean Hellinger error {facts['error']:.3g}")
        return ", ".join(parts)


def has_error_bars(method: str, exact: bool) -> bool:
    return not exact and method != "bp"


def format_for(path: Path | None) -> str:
    return _BY_ENDING.get(os.path.splitext(path or "")[1].lower(), "table")


def table_rows(report: Report, rounded: bool = False) -> tuple[list[str], list[list[Any]]]:
    """A header, and a row for each state."""
    errors = report.by_state(report.errors)
    r_hat, ess = report.by_variable(report.r_hat), report.by_variable(report.ess)
    rows, marks = [], [report.summary["impossible"]] if "impossible" in report.summary else []
    for name, states in report.by_state(report.probabilities).items():
        for state, probability in states.items():
            numbers = [probability, *[errors[name][state]] * report.has_bars]
            numbers += [r_hat[name], ess[name]] if r_hat and ess else []
            shown = map(format, numbers, (".6g", ".2g", ".3f", ".0f")) if rounded else numbers
            rows.append([name, state, *shown, *marks])
    sampled = ["standard_error"] * report.has_bars + ["r_hat", "ess"] * bool(report.r_hat)
    return ["variable", "state", "probability", *sampled, *["impossible"] * len(marks)], rows


def render(reports: Sequence[Report], labels: Labels, format: str) -> str:
    report = reports[0]
    match format:
        case "table":
            tables = (
                f"{each.headline()}\n{text_table(*table_rows(each, True))}" for each in reports
            )
            return as_text(tables, labels)
        case "json":
            return as_json(map(_content, reports), labels)
        case "csv":
            return as_csv(table_rows(report)[0], (table_rows(each)[1] for each in reports), labels)
        case "uai" | "pr" if len(reports) > 1 or report.summary.get("impossible"):
            raise InputError("a MAR or PR result holds one answer, not a batch; use JSON or CSV")
        case "uai":
            if report.variables != list(range(len(report.model.variables))):
                raise InputError("a MAR result has no names, so it cannot be limited to a query")
            marginals = report.by_state(report.probabilities).values()
            return write_marginals([list(states.values()) for states in marginals])
        case "pr":
            if report.summary["log_z"] is None:
                raise InputError(f"this run of {report.summary['method']!r} has no log Z for PR")
            return write_log_z(report.summary["log_z"])
    raise InputError(f"format must be one of {', '.join(get_args(Format))}, not {format!r}")


def in_words(label: dict[str, Any]) -> str:
    forms = {"temperature": "temperature {:g}", "batch": "row {!s}"}
    return printable(", ".join(forms[key].format(value) for key, value in label.items()))


def as_text(tables: Iterable[str], labels: Labels) -> str:
    starts = [f"{in_words(label)}: " * bool(label) for label in labels]
    return "\n".join(f"{start}{table}\n" for start, table in zip(starts, tables, strict=True))


def as_json(objects: Iterable[dict[str, Any]], labels: Labels) -> str:
    if not labels[0]:
        return json.dumps(*objects, allow_nan=False) + "\n"
    rows = [label | fields for label, fields in zip(labels, objects, strict=True)]
    return json.dumps(rows, allow_nan=False, default=str) + "\n"


def as_csv(header: list[str], tables: Iterable[Iterable[Sequence[Any]]], labels: Labels) -> str:
    starts = [[*map(str, label.values())] for label in labels]
    buffer, inert = io.StringIO(), functools.cache(_inert)
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*labels[0], *header])
    for start, table in zip(starts, tables, strict=True):
        writer.writerows(
            [inert(c) if isinstance(c, str) else c for c in (*start, *row)] for row in table
        )
    return buffer.getvalue()


def _content(report: Report) -> dict[str, Any]:
    return report.summary | {
        "marginals": report.by_state(report.probabilities),
        "standard_errors": report.by_state(report.errors),
        "r_hat": report.by_variable(report.r_hat),
        "ess": report.by_variable(report.ess),
        "rounds": report.rounds,
    }


def _inert(name: str) -> str:
    """Keeps a spreadsheet from running a name as a formula, and a terminal from obeying it."""
    formula = name.lstrip().startswith(tuple("=+-@")) and not re.fullmatch(r"[+-]?[\d.]*", name)
    return "'" * formula + printable(name)
