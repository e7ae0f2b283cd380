"""A sampler's state as tensors and plain data, and back. Kernels trust what they are given, so
all that comes back is checked first.
"""

import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, Ragged, distinct, flags, index_on
from .._model.network import Network
from .._planning.logic.proofs import Proof
from .._planning.partition.dependence import Dependence
from .._planning.partition.partitioner import Bounds, Partitioning
from .._planning.simplification.simplify import Aliases, live_states
from .._sampling.annealing.readings import Reading
from .._sampling.annealing.schedule import Schedule
from .._sampling.annealing.selection import SELECTIONS
from .._sampling.estimates.averages import ORIGINS, Averages, Segment
from .._sampling.estimates.moments import Moments
from .._sampling.moves.move import Layout
from .._sampling.moves.table import MOVES
from .._sampling.plan import SamplingPlan
from .._sampling.rounds import TRACED_CHAINS
from .._sampling.state import Annealing, Record, State


class Damage(Exception):
    """Stored data cannot be what was saved."""


def snapshot(state: State, swept: int) -> dict[str, Any]:
    tensors: dict[int, Tensor] = {}  # rounds share most of their passes, and store each once

    def stored(array: np.ndarray) -> Tensor:
        return tensors.setdefault(id(array), torch.from_numpy(array.astype(np.int32)))

    def plain(partitioning: Partitioning) -> tuple[Any, ...]:
        passes = [(stored(blocks.values), stored(blocks.bounds)) for blocks in partitioning.passes]
        return stored(partitioning.collapsed), passes

    run = state.annealing
    content = {
        "move": state.move.name,
        "bounds": vars(state.layout.bounds),
        "layout": plain(state.partitioning),
        "states": state.states,
        "groups": state.groups,
        "pair_counts": state.pair_counts,
        "dependence": (stored(state.dependence.pairs), torch.from_numpy(state.dependence.values)),
        "tally": state.averages and state.averages._asdict(),
        "annealing": run and run._asdict() | {"selection": run.selection.name},
        "unvisited": state.unvisited,
        "hurried": state.cut_short,
        "counted": state.counted,
        "records": [(plain(record.partitioning), *record[1:]) for record in state.records],
        "rounds": state.rounds,
        "reason": state.reason,
        "earlier": state.earlier and snapshot(state.earlier, swept),
        "swept": swept,
    }
    return _moved(content, "cpu")


def restored(saved: dict[str, Any], plan: SamplingPlan) -> State:
    state = _state(saved, plan)
    earlier = _state(saved["earlier"], plan) if saved.get("earlier") else None
    _require(state.records and (not earlier or earlier.run.position == 1), "rounds")
    return replace(state, earlier=earlier)


def _state(saved: dict[str, Any], plan: SamplingPlan) -> State:
    saved, network = _moved(saved, plan.engine.device), plan.network
    count, models, groups = len(network.cardinalities), plan.models, int(saved["groups"])
    states = checked_states(saved["states"], network.cardinalities)
    _require(groups > 0 and states.shape[1] > 0 == states.shape[1] % (models * groups), "groups")
    chains, bounds = states.shape[1] // models, Bounds(**saved["bounds"])
    _require(all(0 <= bound < math.inf for bound in astuple(bounds)), "bounds")
    partitioning = _partitioning(saved["layout"], count)
    plan.sizes.check_fits(partitioning, 1)

    counts = saved["pair_counts"]
    if counts is not None:
        counts = _numbers(counts, plan.histograms(counts).shape, torch.float32)
    if saved["dependence"] is None:
        dependence = Dependence.unknown(count)
        if counts is not None and (total := plan.sharing.total(counts)).any():
            dependence = plan.histograms(total).dependence(total)
    else:
        pairs, values = (stored.cpu().numpy() for stored in saved["dependence"])
        _require(
            pairs.shape == (2, len(values)) and ((pairs >= 0) & (pairs < count)).all(), "pairs"
        )
        _require(bool((pairs[0] != pairs[1]).all() and np.isfinite(values).all()), "pairs")
        dependence = Dependence(count, pairs.astype(np.int64), values.astype(np.float64))

    run = saved["annealing"] and _annealing(saved["annealing"], models, groups, chains)
    _require(bool(run) == plan.scheme.anneals, "annealing")
    records = tuple(_record(stored, plan) for stored in saved["records"])
    unvisited, averages = saved["unvisited"], None
    if saved["tally"]:
        averages = _averages(Averages(**saved["tally"]), plan)
        if not run or run.position == 1:  # these chains will add to it
            _, marginals, _, trace, _ = averages.segments[0]
            _require(marginals.shape[1] == groups * plan.sharing.sharers, "estimates")
            _require(models > 1 or trace.shape[2] == min(groups, TRACED_CHAINS), "trace")
            _require(averages.group_chains * groups == chains, "estimates")
    _require(int(saved["rounds"]) >= 0 and (averages or (run and run.position < 1)), "rounds")
    return State(
        MOVES[saved["move"]],
        Layout(bounds, partitioning),
        states,
        groups,
        counts,
        dependence,
        averages,
        run,
        _if_any(unvisited, (models, network.constant), torch.bool),
        bool(saved["hurried"]),
        None if saved.get("counted") is None else float(saved["counted"]),
        records,
        int(saved["rounds"]),
        _text(saved.get("reason")),
    )


def stored_proof(proof: Proof) -> list[Tensor]:
    """Another solver might prove more or less, and so number the variables otherwise."""
    return [torch.from_numpy(facts) for facts in (proof.dead, *proof.aliases[:3])]


def restored_proof(saved: list[Tensor], network: Network, support: Array | None) -> Proof:
    dead, variables, originals, flipped = (facts.numpy().astype(np.int64) for facts in saved)
    _require(support is not None and dead.ndim == variables.ndim == 1, "proof")
    assert support is not None
    _require(variables.shape == originals.shape == flipped.shape and (dead >= 0).all(), "proof")
    alive = live_states(network, support) & ~flags(network.state_starts[-1], dead)
    left = np.add.reduceat(alive.astype(np.int64), network.state_starts[:-1])
    tied = np.concatenate([variables, distinct(originals)])
    _require(left.all() and (tied >= 0).all() and (left[tied] == 2).all(), "proof")
    _require(len(distinct(tied)) == len(tied) and np.isin(flipped, (0, 1)).all(), "proof")
    return Proof(dead, Aliases(variables, originals, flipped, int(support.argmin())))


def checked_states(states: Any, cardinalities: np.ndarray) -> Tensor:
    """(variables, chains), as the engines take them."""
    dense = isinstance(states, Tensor) and states.layout == torch.strided and states.dim() == 2
    _require(
        dense and not states.is_floating_point() and len(states) == len(cardinalities), "chains"
    )
    _require(states.numel() * states.itemsize <= states.untyped_storage().nbytes(), "chains")
    sizes = index_on(states.device, cardinalities)[:, None]
    if ((states < 0) | (states >= sizes)).any():
        raise Damage("it holds states that do not exist")
    return states.to(torch.int32, copy=True, memory_format=torch.contiguous_format)


def _annealing(saved: dict[str, Any], models: int, groups: int, chains: int) -> Annealing:
    run, (points, lengths) = Annealing(**saved), saved["schedule"]
    scalars = [
        *points,
        *lengths,
        *np.ravel(run.readings),
        run.end,
        run.rise,
        run.sweeps,
        run.seconds,
    ]
    _require(len(lengths) == len(points) > 1 and np.isfinite(scalars).all(), "annealing")
    _require(0 <= run.position <= 1 <= int(run.sweeps_per_step) <= 10**6, "annealing")
    _require(run.penalty is None or 0 < run.penalty < math.inf, "annealing")
    return run._replace(
        schedule=Schedule(points, lengths),
        log_weights=_numbers(run.log_weights, (models * groups, chains // groups)),
        readings=[Reading(*map(float, reading)) for reading in run.readings],
        selection=SELECTIONS[saved["selection"]],
        pooled=run.pooled is True,
        sweeps_per_step=int(run.sweeps_per_step),
        penalty=None if run.penalty is None else float(run.penalty),
        lag=_if_any(run.lag, (models,)),
    )


def _averages(averages: Averages, plan: SamplingPlan) -> Averages:
    network, models, segments = plan.whole, plan.models, []
    groups = averages.segments[0][1].shape[1]
    for sweeps, marginals, tables, trace, moments in (Segment(*s) for s in averages.segments):
        _require(0 < sweeps < math.inf and groups > 0 == groups % plan.sharing.sharers, "estimates")
        marginals = _numbers(marginals, (models, groups, network.constant))
        tables = _numbers(tables, (models, network.size) if plan.all_tables else (0,))
        if models == 1:
            checked_states(trace.transpose(0, 1).flatten(1).contiguous(), network.cardinalities)
            _require(
                len(trace) > 0 < trace.shape[2] == averages.segments[0][3].shape[2] <= groups,
                "trace",
            )
        moments = _moments(moments, plan, groups)
        _require(bool(moments) == bool(plan.observer), "estimates")
        segments.append(Segment(float(sweeps), marginals, tables, trace, moments))
    _require(averages.origin in ORIGINS and int(averages.group_chains) > 0, "estimates")
    return averages._replace(
        segments=segments,
        earlier=_if_any(averages.earlier, (models, network.constant)),
        earlier_errors=_if_any(averages.earlier_errors, (models, network.constant)),
        earlier_moments=_moments(averages.earlier_moments, plan, None),
        unweighed=_if_any(averages.unweighed, (models,), torch.bool),
        log_z_bias=_if_any(averages.log_z_bias, (models,)),
        independent=bool(averages.independent),
        solved=bool(averages.solved),
        log_z=_if_any(averages.log_z, (models, groups)),
        best_score=_if_any(averages.best_score, (models,)),
    )


def _moments(saved: Any, plan: SamplingPlan, groups: int | None) -> Moments | None:
    if saved is None or plan.observer is None:
        return None
    (draws, means, *others), models, outputs = saved, plan.models, plan.observer.outputs
    _require(0 < draws < math.inf and means.numel(), "estimates")
    means = _numbers(means, (models, groups or means.shape[1], outputs))
    return Moments(float(draws), means, *(_numbers(each, (models, outputs)) for each in others))


def _record(saved: Any, plan: SamplingPlan) -> Record:
    partitioning, omega, psi, sweeps, seconds, planning, marginals, error = saved[:8]
    move, chains, reason = saved[8:] or [None] * 3  # formats 1 and 2 lack these
    _require(move is None or move in MOVES, "rounds")
    if marginals is not None:
        marginals = _numbers(marginals, (plan.models, plan.whole.constant), torch.float32)
    numbers = float(omega), float(psi), int(sweeps), float(seconds), float(planning)
    _require(bool(np.isfinite([*numbers, error or 0]).all()), "rounds")
    return Record(
        _partitioning(partitioning, len(plan.network.cardinalities)),
        *numbers,
        marginals,
        error,
        move,
        chains and int(chains),
        _text(reason),
    )


def _partitioning(saved: Any, variables: int) -> Partitioning:
    def array(tensor: Tensor) -> np.ndarray:
        _require(tensor.dim() == 1 and not tensor.is_floating_point(), "partition")
        return tensor.cpu().numpy().astype(np.int64)

    partitioning = Partitioning(
        array(saved[0]),
        [Ragged(array(values), array(bounds)) for values, bounds in saved[1]],
    )
    _require(bool(partitioning.passes), "partition")
    for blocks in partitioning.passes:
        listed = np.sort(np.concatenate([partitioning.collapsed, blocks.values]))
        runs = (
            blocks.bounds[0] == 0
            and blocks.bounds[-1] == len(blocks.values)
            and (blocks.lengths > 0).all()
        )
        _require(runs and np.array_equal(listed, np.arange(variables)), "partition")
    return partitioning


def _numbers(tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype = torch.float64) -> Tensor:
    _require(tensor.shape == shape and bool(tensor.isfinite().all()), "estimates")
    return tensor.to(dtype).contiguous()


def _if_any(
    tensor: Tensor | None, shape: tuple[int, ...], dtype: torch.dtype = torch.float64
) -> Tensor | None:
    return None if tensor is None else _numbers(tensor, shape, dtype)


def _text(saved: Any) -> str | None:
    return saved if isinstance(saved, str) else None


def _require(holds: object, what: str) -> None:
    if not holds:
        raise Damage(f"its {what} cannot be those of this run")


def _moved(content: Any, device: torch.device | str) -> Any:
    """Nested plain data with its tensors on `device`. Named tuples become plain ones."""
    if isinstance(content, dict):
        return {key: _moved(value, device) for key, value in content.items()}
    if isinstance(content, list | tuple):
        items = [_moved(item, device) for item in content]
        return items if isinstance(content, list) else tuple(items)
    return content.to(device) if isinstance(content, Tensor) else content
