"""`dbcg demo`: the samplers against an exact answer."""

import warnings

import click

from .._errors import ConvergenceWarning
from .._examples import mean_hellinger, spin_glass
from .._queries.marginals import marginals
from .._solving.methods.table import SamplerName

_SIDE, _STRENGTH, _WIDTH, _SECONDS = 14, 3.0, 4, 3.5
_METHODS: tuple[SamplerName, ...] = "gibbs", "sbg", "sbcg", "dbcg", "annealed"


def run_demo() -> None:
    model = spin_glass(_SIDE, _STRENGTH)
    truth = marginals(model, method="exact")
    click.echo(
        f"A {_SIDE} x {_SIDE} spin glass, solved exactly in {truth.seconds:.2f} s. Each sampler "
        f"gets {_SECONDS:g} s, with alpha = beta = {_WIDTH}.\n"
        "Error is the mean Hellinger distance from the exact marginals.\n\n"
        "method      error   sweeps  converged"
    )
    warnings.simplefilter("ignore", ConvergenceWarning)  # the last column says it
    warnings.filterwarnings("ignore", ".*ignores the option")  # all get the same widths
    for method in _METHODS:
        result = marginals(model, method=method, time=_SECONDS, alpha=_WIDTH, beta=_WIDTH, seed=0)
        error = mean_hellinger(result, truth, model.variables)
        click.echo(
            f"{method:9} {error:7.4f} {result.sweeps:8}  {'yes' if result.converged else 'no'}"
        )
