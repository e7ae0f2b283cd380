"""Every variable's marginal."""

import contextlib
from typing import Unpack

from .._errors import ImpossibleEvidenceError
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.result import Result
from .._runtime.transforms import eager
from .._sequences.sequences import Sequences
from .._sequences.smoothing import smoothed
from .._settings import Settings
from .._solving.autograd import solve_differentiably
from .._solving.options import MarginalsOptions
from .._solving.preparing import prepare
from .._solving.problems.questions import Marginals
from .._solving.reporting import as_result
from .sampler import parse_with_callback


@eager
def marginals(
    model: Model, evidence: Evidence = None, **options: Unpack[MarginalsOptions]
) -> Result:
    """Every variable's marginal: exact where that is affordable, and with error bars otherwise.

    Exact marginals are differentiable. Ctrl-C returns the estimate so far.

    Args:
        model: The model, or a batch of them.
        evidence: A mapping from variables to states, each by name or index. In place of a state,
            a set means one of its states, floats of shape (*batch, states) or a mapping from states
            to numbers are likelihoods, a `LogLikelihood` has their logs, and an integer tensor
            (*batch) is a batch of states with -1 for none. A list of mappings, a pandas frame, or
            an integer tensor (*batch, variables) is a batch.
        method: "auto" is "exact" if that fits the budget, then "compressed" if that settles, and
            else "annealed". "bp" is belief propagation. The paper's samplers are "gibbs", "sbg",
            "sbcg" and "dbcg".
        time: The budget in seconds; 20 by default.
        sweeps: A budget in sweeps instead. With a seed, the answer then repeats.
        tolerance: Stops as soon as the run has converged with all standard errors below this.
        temperatures: Answers for the model with its log tables divided by each of these, as a new
            first batch axis. Evidence is not tempered. One annealing run serves them all.
        chains: How many to run for each model.
        alpha, beta, gamma: Upper bounds on the width of the collapse, on the width of a block, and
            on the edges that collapsing adds.
        bond: An upper bound on the bond of a compressed contraction.
        partition: A `Partition` for the paper's samplers to keep or start from.
        start: States for those samplers' chains to begin at, (chains, *batch, variables). With
            it, "auto" means "gibbs".
        estimator: "rao-blackwell", "mixture" or "histogram".
        scan: The order of the blocks in a sweep: "systematic" or "random".
        round_sweeps, round_growth: The sweeps in a round, and the factor by which they grow.
        seed, generator: The seed, or a `torch.Generator` to draw it from.
        device: Where to compute, if not where the model is.
        memory: The budget in bytes, or as text such as "2GB".
        factor_marginals: Whether to return each factor's marginal too.
        impossible: "raise", or "mark" to answer the other rows of a batch.
        checkpoint: A file to save after every round, and to resume from.
        callback: Is called with the `Sampler` after every round.
        progress: Whether to show a progress bar.
        distributed: Whether the ranks of a `torchrun` job share the run.

    Returns:
        A `Result`, which maps each variable to probabilities of shape (*batch, states).

    Example:
        >>> ill = dbcg.Node("Ill", ["no", "yes"], [0.9, 0.1])
        >>> test = dbcg.Node("Test", ["neg", "pos"], [[0.9, 0.1], [0.1, 0.9]], parents=["Ill"])
        >>> result = dbcg.marginals(dbcg.bayesian_network([ill, test]), {"Test": "pos"})
        >>> result["Ill"], result.exact
        (tensor([0.5000, 0.5000], dtype=torch.float64), True)
    """
    settings = parse_with_callback(options, Marginals, "marginals")
    # The plain query names an impossible row, and its conflict.
    with contextlib.suppress(ImpossibleEvidenceError):
        sequences = Sequences.of(model, evidence, settings)
        if sequences and (result := smoothed(model, sequences, settings, _marginals)):
            return result
    return _marginals(model, evidence, settings)


def _marginals(model: Model, evidence: Evidence, settings: Settings) -> Result:
    tables = settings.factor_marginals
    prepared = prepare(model, evidence, settings, Marginals)
    question = Marginals.about(prepared, marginals=True, tables=tables)
    answer = solve_differentiably(prepared, question, settings)
    return as_result(answer, prepared.impossible)
