"""Compares an engine with the torch one on a small model, before it is trusted."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..._arrays import LOG_ZERO, Array, Ragged, boundaries, integers
from ..._model.network import Network, products
from ..._planning.stages.sites import Sites, plan_sites
from ..._planning.stages.stage import Stage, compile_stage
from .job import Job, Labeller, Program, Scorer, SiteJob, SiteProgram, Swapper
from .torch_engine import TorchProgram, TorchScorer
from .torch_regions import TorchLabeller
from .torch_sites import TorchSites

_CHAINS = 70  # more than a tile, and not two


def disagreement(
    program: Callable[[Sequence[Stage], torch.device], Program],
    scorer: Callable[[Network, Array, torch.device], Scorer],
    device: torch.device,
    dtype: torch.dtype,
) -> str | None:
    """What the engine gets wrong, if anything."""
    sizes, scopes = integers([2, 3, 2]), Ragged.of([(0,), (0, 1), (1, 2)])
    starts, tables = boundaries(products(scopes, sizes)), np.arange(len(scopes))
    network = Network(sizes, scopes, starts[:-1], int(starts[-1]))
    stage = compile_stage(
        network, integers([0, 1]), conditioned=True, watched=tables >= 0, products=False
    )
    values = (1.7 * torch.arange(2 * network.size, device=device)).sin().to(dtype).view(2, -1)
    values[:, 3] = LOG_ZERO  # variable 0 in state 0 with variable 1 in state 1
    start = (torch.arange(3 * _CHAINS, device=device) % 2).int().view(3, _CHAINS)
    found = []
    for run, score in ((program, scorer), (TorchProgram, TorchScorer)):
        states, beliefs = start.clone(), values.new_zeros(2, network.size, dtype=torch.float64)
        run([stage], device).run(Job(values, states, maximise=False, beliefs=beliefs), [0])
        run([stage], device).run(Job(values, states, maximise=True), [0])
        found.append(
            {
                "beliefs": beliefs,
                "best states": states.double(),
                "scores": score(network, tables, device)(values, states),
            }
        )
    for name, numbers in found[0].items():
        if not torch.allclose(numbers, found[1][name], atol=1e-3):
            return f"its {name} differ from the torch engine's in {dtype}"
    program([stage], device).run(Job(values, start, torch.Generator(device).manual_seed(0)), [0])
    if ((start[0] == 0) & (start[1] == 1)).any() or len(start[1].unique()) < 2:
        return f"its draws are impossible or all alike in {dtype}"
    return None


def sites_disagreement(
    program: Callable[[Sites, torch.device], SiteProgram],
    labeller: type[Labeller],
    device: torch.device,
) -> str | None:
    """The same for single-site sweeps, which are so cold here that chance plays no part."""
    sizes, scopes = integers([2, 3, 2]), Ragged.of([(0,), (1,), (2,), (), (0, 1), (1, 2)])
    starts = boundaries(products(scopes, sizes))
    network = Network(sizes, scopes, starts[:-1], int(starts[-1]))
    sites = plan_sites(network, [integers([0, 2]), integers([1])])
    values = (1.7 * torch.arange(2 * network.size, device=device)).sin().float().view(2, -1)
    start = (torch.arange(3 * _CHAINS, device=device) % 2).int().view(3, _CHAINS)
    edges, found = integers([[1, 2], [0, 1]]), []
    for sweeper, label in ((program, labeller), (TorchSites, TorchLabeller)):
        states, scores = start.clone(), values.new_zeros(1, _CHAINS, dtype=torch.float64)
        compiled, generator = sweeper(sites, device), torch.Generator(device).manual_seed(0)
        job = SiteJob(values, states, generator, [1e4], scores=scores)
        compiled.sweep(compiled.prepare(values), job)
        labels = label(edges, 3, device)(start[:2] != states[:2])
        found.append(torch.cat([states, scores, labels]))
    return (
        None
        if torch.allclose(found[0], found[1], atol=1e-3)
        else "its single sites differ from torch's"
    )


def swaps_disagreement(
    swapper: Callable[[Network, torch.device], Swapper], device: torch.device
) -> str | None:
    """Of two variables that must differ. The first model wants them swapped, and the second not."""
    network = Network(integers([2, 2]), Ragged.of([(0,), (1,), (0, 1)]), integers([0, 2, 4]), 8)
    values = torch.tensor([[0, gain, 0, 0, LOG_ZERO, 0, 0, LOG_ZERO] for gain in (99, -99)])
    states = torch.arange(2, device=device).int()[:, None].repeat(1, _CHAINS)
    generator = torch.Generator(device).manual_seed(0)
    swapper(network, device)(values.float().to(device), states, integers([[0, 1]]), generator)
    is_swapped = torch.arange(_CHAINS, device=device) < _CHAINS // 2
    return (
        None if (states == torch.stack([is_swapped, ~is_swapped])).all() else "its swaps are wrong"
    )
