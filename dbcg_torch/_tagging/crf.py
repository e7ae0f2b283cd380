"""The module that users see."""

import functools
from typing import Any, Literal, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import ImpossibleEvidenceError, InputError
from .._queries.log_partition import log_partition
from .._queries.marginals import marginals
from .._queries.most_probable import most_probable
from .._queries.top_states import top_states
from .._runtime.transforms import eager
from .._solving.options import whole_number
from .chains import FORBIDDEN, Chains
from .rules import rule, under_rule

Reduction = Literal["none", "sum", "mean", "token_mean"]

_EXACT: Any = {"method": "exact", "distributed": False}  # each rank has its own batch
_NO_PATH = "has no path that is allowed"


class CRF(torch.nn.Module):
    """A conditional random field over a sequence of tags, which can replace pytorch-crf's.

    Emissions are (length, batch, tags), and tags and masks (length, batch), unless `batch_first`.
    The places that a mask keeps form one chain, even across holes. The others may hold anything.

    Args:
        num_tags: The number of tags.
        batch_first: Whether the batch's axis comes before the length's.
        forbidden_transitions: Pairs (from, to) of tags, or a boolean matrix of them.
        forbidden_starts, forbidden_ends: Tags that no sequence may start or end with, or a flag for
            each tag. None of the three is part of `state_dict()`.
        device, dtype: Those of the learned scores.

    Attributes:
        transitions, start_transitions, end_transitions: The learned scores.

    Example:
        >>> crf = dbcg.nn.CRF(3, batch_first=True, forbidden_transitions=[(0, 2)])
        >>> emissions = torch.tensor([[[9.0, 0, 0], [0, 0, 0], [0, 4, 5]]])
        >>> mask = torch.tensor([[True, False, True]])
        >>> loss = -crf(emissions, torch.tensor([[0, -100, 1]]), mask)
        >>> crf.decode(emissions, mask)
        [[0, 1]]
    """

    __module__ = "dbcg_torch.nn"

    def __init__(
        self,
        num_tags: int,
        batch_first: bool = False,
        *,
        forbidden_transitions: Any = (),
        forbidden_starts: Any = (),
        forbidden_ends: Any = (),
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.num_tags: int = whole_number("num_tags", num_tags)
        self.batch_first: bool = batch_first
        empty = functools.partial(torch.empty, device=device, dtype=dtype)
        self.start_transitions: Tensor = torch.nn.Parameter(empty(num_tags))
        self.end_transitions: Tensor = torch.nn.Parameter(empty(num_tags))
        self.transitions: Tensor = torch.nn.Parameter(empty(num_tags, num_tags))
        self._rules = (
            rule("forbidden_starts", forbidden_starts, (num_tags,)),
            rule("forbidden_ends", forbidden_ends, (num_tags,)),
            rule("forbidden_transitions", forbidden_transitions, (num_tags, num_tags)),
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draws each score from between -0.1 and 0.1."""
        for scores in self.parameters():
            torch.nn.init.uniform_(scores, -0.1, 0.1)

    def extra_repr(self) -> str:
        """What `repr` shows."""
        return f"num_tags={self.num_tags}"

    @eager
    def forward(
        self,
        emissions: Tensor,
        tags: Tensor,
        mask: Tensor | None = None,
        reduction: Reduction = "sum",
    ) -> Tensor:
        """The log likelihood of the tags, in float32 at least. A loss is its negative.

        Where emissions have overflowed it is -inf, with a gradient that `GradScaler` skips.

        Args:
            emissions: The score of each tag at each place.
            tags: A tag for each place, or -1 where it is unknown. Or flags shaped like the
                emissions, for the tags that each place may have.
            mask: Which places count, as bools or as 0 and 1; by default all.
            reduction: "none", "sum", "mean" over the sequences, or "token_mean" over their places.
        """
        if reduction not in get_args(Reduction):
            raise InputError(f"reduction must be none, sum, mean or token_mean, not {reduction!r}")
        mask = self._shaped_mask(emissions, mask)
        if (likelihoods := self._if_all_is_well(emissions, tags, mask)) is None:
            likelihoods = self._with_every_check(emissions, tags, _checked_mask(mask))
        if reduction == "none":
            return likelihoods
        if reduction == "token_mean":
            return likelihoods.sum() / mask.sum().clamp(min=1)
        return likelihoods.sum() / (1 if reduction == "sum" else max(len(likelihoods), 1))

    @eager
    @torch.no_grad()
    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:
        """The best tags of each sequence, for the places that its mask keeps.

        Args:
            emissions, mask: As for `forward`.
        """
        chains = self._chains(emissions, mask)
        best = most_probable(chains.model(), **_EXACT)
        _check_possible(best.log_score, _NO_PATH)
        return chains.paths(best.states)

    @eager
    @torch.no_grad()
    def top_paths(
        self, emissions: Tensor, k: int, mask: Tensor | None = None
    ) -> list[list[tuple[list[int], float]]]:
        """For each sequence, its best paths in order, each with its log probability.

        Args:
            emissions, mask: As for `forward`.
            k: How many paths, at most. A short sequence may have fewer.
        """
        chains = self._chains(emissions, mask)
        model = chains.model()
        log_z = log_partition(model, **_EXACT)
        _check_possible(log_z, _NO_PATH)
        ranks = [
            zip(chains.paths(best.states), (best.log_score - log_z).tolist(), strict=False)
            for best in top_states(model, k, **_EXACT)
        ]
        return [
            [(path, score) for path, score in sequence if score > FORBIDDEN / 2]
            for sequence in zip(*ranks, strict=True)
        ]

    @eager
    def marginals(self, emissions: Tensor, mask: Tensor | None = None) -> Tensor:
        """Each tag's probability, shaped like the emissions and differentiable; 0 where masked.

        Args:
            emissions, mask: As for `forward`.
        """
        chains = self._chains(emissions, mask)
        result = marginals(chains.model(), **_EXACT)
        assert result.log_z is not None
        _check_possible(result.log_z, _NO_PATH)
        return self._swapped(chains.scattered(result._marginals._flat.view_as(chains.scores)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_rules" not in state:  # the first pickles held them as buffers
            names = [f"_forbidden_{kind}" for kind in ("starts", "ends", "transitions")]
            flags = (self._buffers.pop(name) for name in names)
            self._rules = tuple(each.bool().cpu().numpy().tobytes() for each in flags)  # type: ignore[assignment, union-attr]
            self._non_persistent_buffers_set -= set(names)

    def _swapped(self, values: Tensor) -> Tensor:
        """Between the user's order of the first two axes and (batch, length)."""
        return values if self.batch_first else values.transpose(0, 1)

    def _shaped_mask(self, emissions: Tensor, mask: Tensor | None) -> Tensor:
        if emissions.dim() != 3 or emissions.shape[2] != self.num_tags:
            axes = "batch, length" if self.batch_first else "length, batch"
            raise InputError(
                f"emissions must have shape ({axes}, {self.num_tags}), not {tuple(emissions.shape)}"
            )
        if mask is None:
            return emissions.new_ones(emissions.shape[:2], dtype=torch.bool)
        _check_shape("the mask", mask, emissions.shape[:2])
        return mask

    def _if_all_is_well(self, emissions: Tensor, tags: Tensor, mask: Tensor) -> Tensor | None:
        """The likelihoods of known tags. The checks are read together, as each waits for a GPU."""
        if tags.shape != mask.shape or tags.is_floating_point():
            return None
        chains, tags = self._unchecked_chains(emissions, mask.bool()), self._swapped(tags).long()
        known = tags.clamp(0, self.num_tags - 1)
        scores = chains.score(chains.gathered(known, self.num_tags))
        checks = (
            (mask == 0) | ((mask == 1) & self._swapped(tags == known)),
            chains.scores.detach().max() < torch.inf,
            scores > FORBIDDEN / 2,
        )
        if not torch.stack([each.all() for each in checks]).all():
            return None
        return (scores - log_partition(chains.model(), **_EXACT))[: chains.batch]

    def _with_every_check(self, emissions: Tensor, tags: Tensor, mask: Tensor) -> Tensor:
        try:
            return self._likelihoods(emissions, tags, mask)
        except InputError:
            if not (overflowed := _overflowed(emissions) & mask[..., None]).any():
                raise
        likelihoods = self._likelihoods(emissions.masked_fill(overflowed, 0), tags, mask)
        return _unbounded(likelihoods, self._swapped(overflowed).flatten(1).any(1))

    def _likelihoods(self, emissions: Tensor, tags: Tensor, mask: Tensor) -> Tensor:
        chains = self._chains(emissions, mask)
        scores = self._score_of(tags, emissions.shape, chains)
        _check_possible(scores, "has tags that are forbidden, or that the emissions rule out")
        return (scores - log_partition(chains.model(), **_EXACT))[: chains.batch]

    def _chains(self, emissions: Tensor, mask: Tensor | None) -> Chains:
        chains = self._unchecked_chains(
            emissions, _checked_mask(self._shaped_mask(emissions, mask))
        )
        chains.check()
        return chains

    def _unchecked_chains(self, emissions: Tensor, mask: Tensor) -> Chains:
        is_double = torch.float64 in (emissions.dtype, self.transitions.dtype)
        dtype = torch.float64 if is_double else torch.float32
        scores = self.start_transitions, self.end_transitions, self.transitions
        return Chains.of(
            self._swapped(emissions).to(dtype),
            self._swapped(mask),
            *map(under_rule, (each.to(dtype) for each in scores), self._rules),
        )

    def _score_of(self, tags: Tensor, shape: torch.Size, chains: Chains) -> Tensor:
        """The log of the summed weight of the paths that agree with the tags."""
        if tags.dtype == torch.bool and tags.dim() == 3:
            _check_shape("flags for the tags", tags, shape)
            allowed = pad(chains.gathered(self._swapped(tags), False), (0, 1), value=True)
            return log_partition(chains.limited_to(allowed).model(), **_EXACT)
        _check_shape("the tags", tags, shape[:2])
        if tags.is_floating_point():
            raise InputError(f"tags must be integers, not {tags.dtype}")
        tags = self._swapped(tags).long()
        low, high = map(int, chains.gathered(tags, 0).aminmax())
        if low < -1 or high >= self.num_tags:
            raise InputError(
                f"tags must be 0 to {self.num_tags - 1}, or -1 if unknown, where the mask keeps "
                f"them, not {low if low < -1 else high}"
            )
        tags = chains.gathered(tags, self.num_tags)
        if low >= 0:
            return chains.score(tags)
        every = torch.arange(self.num_tags + 1, device=tags.device)
        allowed = (tags[..., None] == every) | (tags[..., None] < 0)
        return log_partition(chains.limited_to(allowed).model(), **_EXACT)


def _checked_mask(mask: Tensor) -> Tensor:
    """As bools."""
    if mask.dtype != torch.bool and (wrong := (mask != 0) & (mask != 1)).any():
        raise InputError(
            f"the mask must be 1 where a place counts and 0 elsewhere, not {mask[wrong][0]:g}; "
            "it holds no weights, and for an additive mask pass mask == 0"
        )
    return mask.bool()


def _overflowed(emissions: Tensor) -> Tensor:
    """Under mixed precision, an overflow inside the network can also leave NaN or -inf."""
    is_mixed = emissions.itemsize < 4 or torch.is_autocast_enabled(emissions.device.type)
    return ~emissions.isfinite() if is_mixed else emissions == torch.inf


def _unbounded(likelihoods: Tensor, lost: Tensor) -> Tensor:
    """-inf in those rows. As a product, since it is the gradient that `GradScaler` looks at."""
    return (-1 - likelihoods.abs()).where(lost, likelihoods) * torch.where(lost, torch.inf, 1)


def _check_shape(what: str, values: Tensor, shape: torch.Size) -> None:
    if values.shape != shape:
        raise InputError(f"{what} must have shape {tuple(shape)}, not {tuple(values.shape)}")


def _check_possible(scores: Tensor, cause: str) -> None:
    if (wrong := scores.detach() < FORBIDDEN / 2).any():
        raise ImpossibleEvidenceError(f"sequence {int(wrong.nonzero()[0])} of the batch {cause}")
