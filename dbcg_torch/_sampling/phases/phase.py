"""A phase, as some of its chains outline it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ..._arrays import IMPOSSIBLE
from ..._runtime.randomness import Randomness, resample
from ..chains.kernel import Kernel, Sweeps
from ..chains.population import of_models
from ..sizes import LEAST_CHAINS
from .reference import Independent, log_reference
from .relabelling import of_relabellings, relabelled

_SLACK = 4.0  # nats; a phase whose chains are all alike still holds a state with a rare change
_SWEEPS = 3


@dataclass(frozen=True, eq=False)
class Phase:
    """The states with a relabelling that is like some `members`: in its score, and under `log_q`.

    States are (variables, models × any number). What is said of each is (models, that number).
    """

    kernel: Kernel
    reference: Independent
    log_q: Tensor  # (models, cells of the unary tables): its marginals
    members: Tensor
    is_whole: bool = False  # whether every member belongs, though it be far from the others

    @classmethod
    def around(
        cls,
        kernel: Kernel,
        reference: Independent,
        chains: Tensor,
        places: Tensor,
        randomness: Randomness,
    ) -> "Phase":
        """That of each model's chain at one of (models, 1) `places`.

        The other `chains` in it then outline it again, since one alone would miss its local modes.
        """

        def outlined(states: Tensor) -> Phase:
            beliefs = kernel.new_beliefs(len(places))
            kernel.sweep(states, Sweeps(range(_SWEEPS), beliefs), randomness)
            means = beliefs.cells[:, None, : kernel.network.constant] / (_SWEEPS * LEAST_CHAINS)
            return cls(kernel, reference, log_reference(kernel, means), states)

        first = outlined(chosen(chains, places.expand(-1, LEAST_CHAINS)))
        held = first.holds(chains).scatter(1, places, True)
        return outlined(first._some_of(chains, held))

    def of_models(self, flags: Tensor) -> "Phase":
        kernel, members = self.kernel.of_models(flags), of_models(self.members, flags)
        return replace(self, kernel=kernel, log_q=self.log_q[flags], members=members)

    def _some_of(self, states: Tensor, flags: Tensor) -> Tensor:
        """A few of each model's flagged states, relabelled into the phase where they must be."""
        states = chosen(states, resample(flags / flags.sum(1, keepdim=True), LEAST_CHAINS, None))
        relabellings = self.likelihoods(states).argmax(2) * ~self.holds_as_labelled(states)
        return relabelled(self.kernel.network, states, relabellings.flatten())

    def likelihoods(self, states: Tensor) -> Tensor:
        """Of each relabelling, which is one more axis."""
        return self._of_relabellings(functools.partial(self.reference.scores, self.log_q), states)

    def gains(self, states: Tensor) -> Tensor:
        """What each relabelling adds to the score of a possible state."""
        scores = self._of_relabellings(self.kernel.scores, states)
        return (scores - scores[..., :1]).where(scores[..., :1] > IMPOSSIBLE, 0)

    def upper_bound(self) -> Tensor:
        """On the log Z of the phase and its relabellings, (models,), if the members are settled."""
        works = scores_of(self.kernel, self.members) - self._own_likelihoods(self.members)
        return works.mean(1) + self._usual_gains.logsumexp(1)

    def holds_as_labelled(self, states: Tensor, scores: Tensor | None = None) -> Tensor:
        """Their `scores` are dear, and so can be given."""
        scores = scores_of(self.kernel, states) if scores is None else scores
        (least_likelihood, _), (least, most) = self._ranges
        return (
            (self._own_likelihoods(states) >= least_likelihood)
            & (scores >= least)
            & (scores <= most)
        )

    def holds(self, states: Tensor, scores: Tensor | None = None) -> Tensor:
        """A relabelling must change the state's score as it does the members', who stand for it."""
        scores = scores_of(self.kernel, states) if scores is None else scores
        if (is_held := self.holds_as_labelled(states, scores)).all():
            return is_held
        by = self.likelihoods(states).argmax(2)
        images = relabelled(self.kernel.network, states, by.flatten())
        image_scores = scores_of(self.kernel, images)
        usual = self._usual_gains.gather(1, -by % self._usual_gains.shape[1])
        is_usual = (scores - image_scores - usual).abs() < _SLACK / 2
        return is_held | (is_usual & self.holds_as_labelled(images, image_scores))

    @functools.cached_property
    def _ranges(self) -> list[tuple[Tensor, Tensor]]:
        measures = self._own_likelihoods(self.members), scores_of(self.kernel, self.members)
        return [outskirts(each, self.is_whole) for each in measures]

    @functools.cached_property
    def _usual_gains(self) -> Tensor:
        return self.gains(self.members).mean(1)

    def _own_likelihoods(self, states: Tensor) -> Tensor:
        return self.reference.scores(self.log_q, states).view(len(self.log_q), -1)

    def _of_relabellings(self, score: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
        scores = of_relabellings(self.kernel.network, score, states)
        return scores.unflatten(0, (len(self.log_q), -1))


def outskirts(values: Tensor, is_whole: bool = False) -> tuple[Tensor, Tensor]:
    """(models, 1) each: what hardly any value of the same kind as a row's is below, and above.

    The kind is that of the middle half, or of the whole row.
    """
    ordered = values.where(values > IMPOSSIBLE, values.amax(1, keepdim=True)).sort(1).values
    skipped = 0 if is_whole else values.shape[1] // 4
    low, high = ordered[:, skipped, None], ordered[:, -1 - skipped, None]
    reach = (high - low) * (0.5 if is_whole else 3) + _SLACK
    return low - reach, high + reach


def scores_of(kernel: Kernel, states: Tensor) -> Tensor:
    return kernel.scores(states).view(len(kernel.log_offset), -1)


def chosen(states: Tensor, places: Tensor) -> Tensor:
    """The chains at (models, any number) places among each model's."""
    by_model = states.unflatten(1, (len(places), -1))
    return by_model.gather(2, places.expand(len(states), -1, -1)).flatten(1)
