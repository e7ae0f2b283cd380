"""The `dbcg` command. Torch is imported only once the arguments are known to be valid."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn, get_args

import click

from .. import __version__
from .._display import printable
from .._errors import Error
from .._settings import DEFAULT_SECONDS, Estimator, Format, OnImpossible, Scan
from .._solving.methods.table import MethodName
from .._solving.options import parse


def _choice(names: Any) -> click.Choice[str]:
    return click.Choice(get_args(names))


_READING = (
    click.option("--encoding", metavar="NAME", help="Of the input files, if not UTF-8 or UTF-16."),
    click.option("--keep-rows", is_flag=True, help="Do not normalise the rows of a NET file."),
)
_COMPUTING = (
    click.option("--method", type=_choice(MethodName), help="Default: auto."),
    click.option("--sweeps", type=int, metavar="N", help="A repeatable budget, instead of time."),
    click.option("--chains", type=int, metavar="N", help="Chains run as one batch."),
    click.option("--seed", type=int, metavar="N"),
    click.option("--device", metavar="D", help="A torch device, such as cpu or cuda."),
    click.option(
        "--memory", metavar="SIZE", help="Such as 2GB. Default: up to half of what is free."
    ),
)
_PROBLEM = (
    click.argument("model"),
    click.option("--evidence", metavar="FILE", help="UAI evidence, JSON of names, or CSV rows."),
    click.option("--observe", metavar="NAME=STATE", multiple=True, help="Evidence; repeatable."),
    *_READING,
    click.option("--time", type=float, metavar="SECONDS", help=f"Default: {DEFAULT_SECONDS:g}."),
    *_COMPUTING,
    click.option("--alpha", type=int, metavar="A", help="Largest width of the collapse."),
    click.option("--beta", type=int, metavar="B", help="Largest width of a block."),
    click.option("--gamma", type=int, metavar="G", help="Most edges that collapsing may add."),
    click.option("--bond", type=int, metavar="N", help="Largest bond of method compressed."),
)

_ANSWER = (
    click.option("--impossible", type=_choice(OnImpossible), help="Mark such rows, or fail."),
    click.option("--query", metavar="NAME", multiple=True, help="Show only these; repeatable."),
    click.option("--format", type=_choice(Format), help="Default: by the output's name, or table."),
    click.option("--output", metavar="FILE", help="Write the result here."),
)
_INPUTS = ("model", "evidence", "observe", "encoding", "keep_rows")
_OUTPUTS = ("query", "format", "output")


def _take(arguments: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: arguments.pop(name) for name in names}


def _with(*options: Callable[[Any], Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return lambda command: functools.reduce(
        lambda decorated, add: add(decorated), options[::-1], command
    )


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dbcg")
def dbcg() -> None:
    """Marginals of Markov and Bayesian networks, exact or by blocked-collapsed Gibbs sampling."""


@dbcg.command()
@_with(*_PROBLEM, *_ANSWER)
@click.option("--tolerance", type=float, metavar="T", help="Stop at standard errors below T.")
@click.option("--estimator", type=_choice(Estimator))
@click.option("--scan", type=_choice(Scan))
@click.option("--round-sweeps", type=int, metavar="M", help="Sweeps between re-partitions.")
@click.option("--round-growth", type=float, metavar="F", help="Factor by which rounds grow.")
@click.option("--checkpoint", metavar="FILE", help="Save after every round; resume if it exists.")
@click.option("--reference", metavar="FILE.MAR", help="Report the error against these marginals.")
def marginals(reference: str | None, **arguments: Any) -> None:
    """Compute the marginals of MODEL (UAI, BIF, XMLBIF, NET, XDSL, DNE or FG)."""
    inputs, outputs = _take(arguments, _INPUTS), _take(arguments, _OUTPUTS)
    parse(arguments)
    from .commands import Inputs, Outputs, run_marginals

    run_marginals(Inputs(**inputs), Outputs(**outputs), reference, arguments)


@dbcg.command()
@_with(*_PROBLEM, *_ANSWER)
@click.option("--scan", type=_choice(Scan))
@click.option(
    "--over", metavar="NAMES", multiple=True, help="Sum out all others; or a .query file."
)
def most_probable(over: tuple[str, ...], **arguments: Any) -> None:
    """Find the most probable joint state of MODEL, or of some of its variables."""
    inputs, outputs = _take(arguments, _INPUTS), _take(arguments, _OUTPUTS)
    parse(arguments)
    from .commands import Inputs, Outputs, run_most_probable

    run_most_probable(Inputs(**inputs), Outputs(**outputs), over, arguments)


@dbcg.command()
@click.argument("model")
@click.argument("data")
@click.option("--output", metavar="FILE", help="Write the model here. Default: BIF, printed.")
@click.option("--prior", type=float, metavar="C", help="A count for every entry. Default: 1.")
@click.option("--iterations", type=int, metavar="N", help="At most. Default: 100.")
@click.option("--tolerance", type=float, metavar="T", help="Of the gain. Default: 1e-6.")
@click.option("--restarts", type=int, metavar="N", help="Random starts to try as well.")
@click.option("--fixed", metavar="NAMES", multiple=True, help="Keep these tables; repeatable.")
@_with(*_READING, *_COMPUTING)
def fit(
    model: str,
    data: str,
    output: str | None,
    encoding: str | None,
    keep_rows: bool,
    **arguments: Any,
) -> None:
    """Fit the tables of the Bayesian network MODEL to the cases in DATA, a CSV file."""
    from .commands import Inputs, run_fit

    given = {name: value for name, value in arguments.items() if value is not None}
    run_fit(Inputs(model, data, (), encoding, keep_rows), output, given)


@dbcg.command()
@click.option("--device", metavar="D", help="Default: cuda if there is one, or cpu.")
def check(device: str | None) -> None:
    """Check every engine on a device against exact answers, and time its sweeps."""
    from .checking import run_check

    if not run_check(device):
        sys.exit(1)


@dbcg.command()
@_with(*_PROBLEM)
def inspect(**arguments: Any) -> None:
    """Show the size of MODEL, its exact cost, its partition, and what auto would do."""
    inputs = _take(arguments, _INPUTS)
    parse(arguments)
    from .commands import Inputs, run_inspect

    run_inspect(Inputs(**inputs), arguments)


@dbcg.command()
def demo() -> None:
    """Compare the samplers on a generated spin glass."""
    from .comparison import run_demo

    run_demo()


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
    try:
        dbcg(prog_name="dbcg", standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _fail(" ".join(error.format_message().split()), 2)
    except Error as error:
        _fail(str(error), 1)
    except click.Abort:
        _fail("interrupted before there was an estimate", 130)
    except (MemoryError, RuntimeError) as error:  # torch's allocators raise the second
        if isinstance(error, RuntimeError) and "memory" not in str(error):
            raise
        _fail("out of memory; give a smaller --memory", 1)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # nothing more to flush
        _fail(str(error), 1)


def _say(text: str) -> None:
    click.echo(f"dbcg: {printable(text)}", err=True)


def _fail(cause: str, status: int) -> NoReturn:
    _say(f"error: {cause}")
    sys.exit(status)
