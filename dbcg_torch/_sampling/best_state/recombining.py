"""The best state so far, and how other states' best parts get into it."""

import random

import numpy as np
import torch
from torch import Tensor

from ..._arrays import flags
from ..._contraction.cells import Mapper
from ..._contraction.exact.contraction import Exact
from ..._planning.exact.search import Allowance, plan_exact
from ..._planning.simplification.simplify import live_axes, simplify
from ..._runtime.randomness import Randomness
from ..._settings import DEFAULT_SECONDS
from ..annealing.sizing import BRIEF_SHARE
from ..phases.phase import chosen
from ..plan import LAST_CALL, SamplingPlan
from ..sizes import LEAST_CHAINS

_ALWAYS = 1e300  # a strength of selection at which the better side of every region wins


class Recombiner:
    """`states` is (variables, models), and `scores` theirs in float64."""

    def __init__(self, plan: SamplingPlan, states: Tensor) -> None:
        self._plan = plan
        self._values = plan.values.double().contiguous()
        self._exchange = plan.engine.exchanger(plan.network)
        self.states, self.scores = states, plan.scores(states)
        self._parents = LEAST_CHAINS  # of an exact merge; it follows what turns out affordable

    def take(self, chains: Tensor, randomness: Randomness) -> Tensor:
        """Combines (variables, models × chains) states with the incumbent.

        Returns the scores, (models,), that their best parts reach without it.
        """
        models = self._plan.models
        winners = self._tournament(chains.unflatten(1, (models, -1)).clone(), randomness)
        self._keep(self._tournament(torch.stack([self.states, winners], 2), randomness))
        may_merge = models == 1 and not self._plan.network.totals
        if may_merge and chains.shape[1] > 1 and not self._plan.clock.past(LAST_CALL):
            scores = self._plan.scores(chains)
            # Equal scores mostly mean copies, which would add nothing.
            distinct = np.unique(-scores.cpu().numpy(), return_index=True)[1]
            self._merge(chains.cpu().numpy()[:, distinct])
        return self._plan.scores(winners)

    def share(self, randomness: Randomness) -> None:
        """Leaves all who share the search with one incumbent, made of the best parts of theirs."""
        plan = self._plan
        if plan.sharing.sharers > 1:
            everyones = plan.sharing.everyones(self.states[:, None]).transpose(1, 2)
            winner = self._tournament(everyones.contiguous(), randomness)
            self.states = plan.clock.agreed(winner.cpu).to(winner.device)
            self.scores = plan.scores(self.states)

    def _keep(self, states: Tensor) -> None:
        scores = self._plan.scores(states)
        better = scores > self.scores
        self.states = states.where(better, self.states)
        self.scores = scores.where(better, self.scores)

    def _tournament(self, states: Tensor, randomness: Randomness) -> Tensor:
        """Pairs of (variables, models, chains) take the better side of each region, to one."""
        if self._plan.network.totals:  # they tie all regions together
            scores = self._plan.scores(states.flatten(1).contiguous()).view(states.shape[1:])
            return chosen(states.flatten(1), scores.argmax(1, keepdim=True))
        while (count := states.shape[2]) > 1:
            flat, half = states.flatten(1).contiguous(), count // 2
            places = torch.arange(flat.shape[1], device=flat.device).view(-1, count)
            pairs = torch.stack([places[:, :half], places[:, count - half :]], 2).view(-1, 2)
            self._exchange(self._values, flat, pairs, _ALWAYS, randomness.generator)
            states = flat.view_as(states)[:, :, : count - half]
        return states[:, :, 0].contiguous()

    def _merge(self, ranked: np.ndarray) -> None:
        """Maximises exactly over the states of the incumbent and the best chains (pedigrees)."""
        plan, network = self._plan, self._plan.network
        seconds = BRIEF_SHARE / 2 * (plan.clock.seconds or DEFAULT_SECONDS)
        allowance = Allowance(seconds, 0, plan.memory / 4, 1, False, plan.sizes.costs.maximising())
        for _ in range(3):
            parents = np.concatenate([self.states.cpu().numpy(), ranked[:, : self._parents]], 1)
            alive = flags(network.constant, parents + network.state_starts[:-1, None])
            left = simplify(network, alive, live_axes(network, alive, None))
            cost = plan_exact(left.network, allowance, False, random.Random(0))
            if cost.plan and cost.seconds <= seconds:
                values = Mapper(left.cell_map, plan.engine.device).push(self._values)
                chosen = Exact(cost.plan, plan.engine).best(values).cpu().numpy()[:, 0]
                first = np.searchsorted(np.flatnonzero(alive), network.state_starts[:-1])
                first[left.variables] += chosen
                states = np.flatnonzero(alive)[first] - network.state_starts[:-1]
                self._keep(torch.from_numpy(states[:, None]).to(self.states))
                if cost.seconds < seconds / 3 and self._parents < ranked.shape[1]:
                    self._parents *= 2
                return
            self._parents = max(2, self._parents // 2)
