"""What `dbcg marginals`, `dbcg most-probable`, `dbcg fit` and `dbcg inspect` do."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import click
import torch

from .._errors import InputError
from .._examples import mean_hellinger
from .._formats.evidence import Observations
from .._formats.files import load, load_evidence, model_bytes
from .._formats.reports import format_for
from .._formats.solutions import read_marginals, read_query
from .._formats.text.atomic import check_writable, write_atomically
from .._formats.text.source import read_source
from .._learning.fit import fit
from .._model.model import Model
from .._queries.inspect import inspect
from .._queries.marginals import marginals
from .._queries.most_probable import most_probable
from .._results.by_variable import ByVariable
from .._solving.methods.table import able

Observed = Observations | list[Observations]


class Inputs(NamedTuple):
    model: str
    evidence: str | None
    observe: Sequence[str]
    encoding: str | None
    keep_rows: bool


class Outputs(NamedTuple):
    query: Sequence[str]
    format: str | None
    output: str | None

    @property
    def chosen_format(self) -> str:
        return self.format or format_for(self.output)

    def check(self, *read: str | None) -> None:
        """Everything that can be wrong is checked before the run starts."""
        if self.chosen_format == "uai" and self.query:
            raise InputError("a MAR or MPE result has no names, so it cannot be limited by --query")
        if self.output is not None and _is_leader():
            for path in filter(None, read):
                if os.path.realpath(path) == os.path.realpath(self.output):
                    raise InputError(f"the output would overwrite {path}")
            check_writable(self.output)

    def variables(self, model: Model, observed: Observed) -> list[int]:
        if isinstance(observed, list) and len(observed) > 1 and self.chosen_format in ("uai", "pr"):
            raise InputError(
                f"the evidence holds {len(observed)} samples, and this format holds one answer; "
                "use JSON or CSV"
            )
        return [variable for names in self.query for variable in _split_query(model, names)]

    def write(self, content: str | bytes) -> None:
        data = content.encode() if isinstance(content, str) else content
        if self.output is None:
            click.echo(data, nl=False)
        else:
            write_atomically(self.output, data)


def run_marginals(
    inputs: Inputs, outputs: Outputs, reference: str | None, options: dict[str, Any]
) -> None:
    if outputs.chosen_format == "pr" and not able(options["method"] or "auto", "log Z"):
        raise InputError(f"method {options['method']!r} gives no log Z, which PR needs")
    outputs.check(inputs.model, inputs.evidence, reference, options["checkpoint"])
    loaded, observed = _read_problem(inputs)
    queried = [loaded.variables[v] for v in outputs.variables(loaded, observed)]
    if reference is not None and isinstance(observed, list):
        raise InputError("--reference holds one answer, and the evidence is a batch")
    truth = None if reference is None else read_reference(reference, loaded, inputs.encoding)

    result, extra = marginals(loaded, observed, progress=sys.stderr.isatty(), **options), {}
    if not _is_leader():
        return
    if truth is not None and isinstance(observed, dict):
        hidden = [
            name for name in loaded.variables if not isinstance(observed.get(name), str | int)
        ]
        extra["error"] = mean_hellinger(result, truth, hidden)
        click.echo(f"dbcg: mean Hellinger error {extra['error']:.3g}", err=True)
    shown = result.select(queried) if queried else result
    outputs.write(shown._render(outputs.chosen_format, extra))


def run_most_probable(
    inputs: Inputs, outputs: Outputs, over: Sequence[str], options: dict[str, Any]
) -> None:
    if outputs.chosen_format == "pr":
        raise InputError("the most probable state has no log Z, which PR needs")
    outputs.check(inputs.model, inputs.evidence, *over)
    loaded, observed = _read_problem(inputs)
    queried = outputs.variables(loaded, observed)
    kept = [loaded.variables[v] for text in over for v in _over(loaded, text, inputs.encoding)]
    if outside := [v for v in queried if over and loaded.variables[v] not in kept]:
        raise InputError(f"--query names {loaded.variables[outside[0]]!r}, which --over sums out")
    best = most_probable(
        loaded, observed, kept if over else None, progress=sys.stderr.isatty(), **options
    )
    if _is_leader():
        outputs.write(best._render(outputs.chosen_format, queried))


def run_fit(inputs: Inputs, output: str | None, options: dict[str, Any]) -> None:
    outputs = Outputs((), None, output)
    outputs.check(inputs.model, inputs.evidence)
    loaded, cases = _read_problem(inputs)
    if loaded._tables_of is not None:  # a name that the format cannot hold should fail early
        model_bytes(loaded, output or ".bif")
    fixed = [
        loaded.variables[v] for names in options.pop("fixed") for v in _split_query(loaded, names)
    ]
    fitted = fit(loaded, cases, fixed=fixed, progress=sys.stderr.isatty(), **options)
    if _is_leader():
        click.echo(f"dbcg: {fitted._headline()}", err=True)
        outputs.write(model_bytes(fitted.model, output or ".bif"))


def run_inspect(inputs: Inputs, options: dict[str, Any]) -> None:
    click.echo(inspect(*_read_problem(inputs), **options))


def read_reference(path: str, model: Model, encoding: str | None = None) -> ByVariable:
    flat = torch.from_numpy(read_marginals(read_source(path, encoding), model))
    return ByVariable(model, flat)


def _is_leader() -> bool:
    return os.environ.get("RANK", "0") == "0" or os.environ.get("WORLD_SIZE", "1") == "1"


def _read_problem(inputs: Inputs) -> tuple[Model, Observed]:
    path, evidence, observe, encoding, keep_rows = inputs
    model = load(path, encoding=encoding, keep_rows=keep_rows)
    observed = {} if evidence is None else load_evidence(evidence, model, encoding=encoding)
    for text in observe:
        name, state = _split_observation(model, text)
        for row in observed if isinstance(observed, list) else [observed]:
            if row.setdefault(name, state) != state:
                raise InputError(
                    f"the evidence is impossible: {name!r} is {row[name]!r} and {state!r}"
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


def _over(model: Model, text: str, encoding: str | None) -> list[int]:
    is_file = text.lower().removesuffix(".gz").endswith(".query") and text not in model.variables
    return read_query(read_source(text, encoding), model) if is_file else _split_query(model, text)


def _split_query(model: Model, text: str) -> list[int]:
    names = [text] if text in model.variables else [name.strip() for name in text.split(",")]
    return [model._names.index(name) for name in names]
