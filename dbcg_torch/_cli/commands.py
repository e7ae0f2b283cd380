"""What `dbcg marginals` and `dbcg inspect` do."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import click
import torch

from .._errors import InputError
from .._examples import mean_hellinger
from .._formats.atomic import check_writable, write_atomically
from .._formats.evidence import Observations
from .._formats.files import load, load_evidence
from .._formats.reports import format_for, render
from .._formats.solutions import read_marginals
from .._formats.source import read_source
from .._model.model import Model
from .._queries.inspect import inspect
from .._queries.marginals import marginals
from .._results.result import ByVariable
from .._settings import PAPER_METHODS


class Inputs(NamedTuple):
    model: str
    evidence: str | None
    observe: Sequence[str]
    encoding: str | None
    keep_rows: bool


def run_marginals(
    inputs: Inputs,
    query: Sequence[str],
    format: str | None,
    output: str | None,
    reference: str | None,
    options: dict[str, Any],
) -> None:
    """Everything that can be wrong is checked before the run starts."""
    leader = os.environ.get("RANK", "0") == "0" or os.environ.get("WORLD_SIZE", "1") == "1"
    format = format or format_for(output)
    if format == "uai" and query:
        raise InputError("a MAR result has no names, so it cannot be limited by --query")
    if format == "pr" and options["method"] in PAPER_METHODS:
        raise InputError(f"method {options['method']!r} gives no log Z, which PR needs")
    if output is not None and leader:
        for path in filter(None, (inputs.model, inputs.evidence, reference, options["checkpoint"])):
            if os.path.realpath(path) == os.path.realpath(output):
                raise InputError(f"the output would overwrite {path}")
        check_writable(output)
    loaded, observed = _read_problem(inputs)
    queried = [name for names in query for name in _split_query(loaded, names)]
    truth = None if reference is None else read_reference(reference, loaded, inputs.encoding)

    result = marginals(loaded, observed, progress=sys.stderr.isatty(), **options)
    if not leader:
        return
    report = (result.select(queried) if queried else result)._report()
    if truth is not None:
        hidden = [
            name for name in loaded.variables if not isinstance(observed.get(name), str | int)
        ]
        report.summary["error"] = error = mean_hellinger(result, truth, hidden)
        click.echo(f"dbcg: mean Hellinger error {error:.3g}", err=True)
    if output is None:
        click.echo(render(report, format).encode(), nl=False)
    else:
        write_atomically(output, render(report, format).encode())


def run_inspect(inputs: Inputs, options: dict[str, Any]) -> None:
    click.echo(inspect(*_read_problem(inputs), **options))


def read_reference(path: str, model: Model, encoding: str | None = None) -> ByVariable:
    flat = torch.from_numpy(read_marginals(read_source(path, encoding), model))
    return ByVariable(model, flat)


def _read_problem(inputs: Inputs) -> tuple[Model, Observations]:
    path, evidence, observe, encoding, keep_rows = inputs
    model = load(path, encoding=encoding, keep_rows=keep_rows)
    observed = {} if evidence is None else load_evidence(evidence, model, encoding=encoding)
    if isinstance(observed, list):
        raise InputError(
            f"{evidence} holds {len(observed)} samples of evidence; the command takes one, "
            "and dbcg.marginals in Python takes the batch"
        )
    for text in observe:
        name, state = _split_observation(model, text)
        if observed.setdefault(name, state) != state:
            raise InputError(
                f"the evidence is impossible: {name!r} is {observed[name]!r} and {state!r}"
            )
    if evidence is None:
        beside = (f"{stem}.evid" for stem in (path, path.removesuffix(".gz")))
        if unused := next(filter(os.path.exists, beside), None):
            warnings.warn(f"{unused} exists but is not used; give it with --evidence", stacklevel=1)
    return model, observed


def _split_observation(model: Model, text: str) -> tuple[str, str]:
    """Either side may hold '=', so the split is where the left one names a variable."""
    splits = [(text[:at], text[at + 1 :]) for at, mark in enumerate(text) if mark == "="]
    if not splits:
        raise InputError(f"--observe takes NAME=STATE, not {text!r}")
    known = [(name, state) for name, state in splits if name in model.variables]
    valid = [(name, state) for name, state in known if state in model.states(name)]
    if len(valid) > 1:
        raise InputError(f"--observe {text!r} can be read in two ways; use a JSON evidence file")
    name, state = (valid or known or splits)[0]
    model._states_of(model._names.index(name)).index(state)
    return name, state


def _split_query(model: Model, text: str) -> list[str]:
    names = [text] if text in model.variables else [name.strip() for name in text.split(",")]
    return [model.variables[model._names.index(name)] for name in names]
