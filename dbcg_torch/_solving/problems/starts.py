"""The states at which the user has chains begin."""

from torch import Tensor

from ..._arrays import IMPOSSIBLE, index_on
from ..._contraction.cells import best_states
from ..._errors import InputError
from ..._model.decomposition import Decomposition
from ..._model.tensors import broadcast
from ..._runtime.transforms import first_flagged
from .temperatures import Batch


def flat_start(
    given: Tensor, decomposition: Decomposition, batch: Batch, evidence: Tensor
) -> Tensor:
    """(chains, *batch, variables) as (models, chains, variables), with the evidence put in."""
    model, network = decomposition.model, decomposition.tables._structure.network
    count, own, device = len(model.cardinalities), given.shape[1:-1], evidence.device
    if given.shape[-1] != count or broadcast(own, batch.shape, "the start") != batch.shape:
        needed = ", ".join(map(str, ("chains", *batch.shape, count)))
        raise InputError(f"the start has shape {tuple(given.shape)}, and needs ({needed})")
    if any(len(chain.hidden_sizes) for chain in decomposition.chains.values()):
        raise InputError(
            "a start cannot set the hidden variables of this model's wide factors; "
            "method 'gibbs' does without them where it can"
        )
    states = batch.flat(given.to(device).movedim(0, -2).flatten(-2)).unflatten(
        1, (len(given), count)
    )
    sizes, firsts = (
        index_on(device, each[:count]) for each in (network.cardinalities, network.state_starts)
    )
    if (wrong := first_flagged((states < 0) | (states >= sizes))) is not None:
        raise InputError(
            f"the start has a state of variable {model.variables[wrong]!r} out of range"
        )
    states, evidence = (
        states.expand(batch.shape.numel(), -1, -1),
        evidence.expand(batch.shape.numel(), -1),
    )
    is_allowed = evidence.gather(1, (states + firsts).flatten(1)).view_as(states) > IMPOSSIBLE
    return states.where(is_allowed, best_states(evidence, network.cardinalities)[:, None, :count])
