"""Saves a run after each round, and takes it up again."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...._errors import InputError
from ...._sampling.plan import SamplingPlan
from ...._sampling.state import State
from ...._settings import PAPER_METHODS
from ...._storage.checkpoint_file import check_identity, identity, read_checkpoint, write_checkpoint
from ...._storage.old_checkpoints import format_1_fingerprint, format_2_proof, upgraded_state
from ...._storage.snapshots import Damage, restored, restored_proof, snapshot, stored_proof
from ...problems.problem import Problem
from ...problems.simplifying import may_prove, use_constraints, use_direction


def save(problem: Problem, plan: SamplingPlan, state: State) -> None:
    clock, ranks, path = plan.clock, plan.ranks, plan.settings.checkpoint
    assert path is not None
    # A round cut short by Ctrl-C is not one that an unbroken run of sweeps would have made.
    if clock.sweeps and ranks.any(clock.interrupted):
        return
    content = {
        "identity": identity(plan.settings, problem.fingerprint(), ranks.size),
        "directed": bool(len(problem.descendants)),
        "proof": problem.proof and stored_proof(problem.proof),
        "seed": plan.seed,
        "seconds": clock.elapsed,
        "ranks": ranks.gather(snapshot(state, clock.swept)),
    }
    ranks.decide(lambda: write_checkpoint(path, content))


def simplify_further(problem: Problem) -> None:
    """The paper's samplers never do, and a saved run goes on as it began."""
    path = problem.settings.checkpoint
    if problem.settings.method in PAPER_METHODS:
        return
    found = None if path is None else problem.ranks.decide(lambda: read_checkpoint(path))
    if found is None:
        if may_prove(problem):
            use_constraints(problem)
        if not problem.proved:
            use_direction(problem)
        return
    version, content = found
    with _reading(problem):
        _check_identity(problem, version, content)
        if version == 2 and content["proved"]:
            left = len(content["ranks"][0]["states"])
            use_constraints(problem, format_2_proof(problem.network, problem.support, left))
        elif version > 2 and content["proof"]:
            proof = restored_proof(content["proof"], problem.network, problem.support)
            use_constraints(problem, proof)
        elif version > 1 and content["directed"]:
            use_direction(problem)


def resume(problem: Problem, plan: SamplingPlan) -> State | None:
    """The saved state, if there is a file. Also sets the plan's seed and clock."""
    path, ranks = plan.settings.checkpoint, plan.ranks
    assert path is not None
    if (found := ranks.decide(lambda: read_checkpoint(path))) is None:
        return None
    version, content = found
    with _reading(problem):
        _check_identity(problem, version, content)
        saved: dict[str, Any] = content["ranks"][ranks.rank]
        if version == 1:
            saved = upgraded_state(saved, problem.model, problem.simplifier.plan)
        state = restored(saved, plan)
        seed, seconds, swept = int(content["seed"]), float(content["seconds"]), int(saved["swept"])
        if not (seed >= 0 and 0 <= seconds < 1e12 and swept >= 0):
            raise Damage("its clock is impossible")
    plan.seed, plan.clock.swept = seed, swept
    plan.clock.earlier_seconds += seconds
    plan.clock.planning_seconds = state.records[-1].planning_seconds
    return state


def _check_identity(problem: Problem, version: int, content: dict[str, Any]) -> None:
    settings = problem.settings
    assert settings.checkpoint is not None
    if settings.method == "auto":
        settings = replace(settings, method="annealed")
    fingerprint = (
        problem.fingerprint() if version > 1 else format_1_fingerprint(problem.model, problem.raw())
    )
    expected = identity(settings, fingerprint, problem.ranks.size)
    check_identity(problem.settings.checkpoint or "", content["identity"], expected)


@contextlib.contextmanager
def _reading(problem: Problem) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        Damage,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
        ArithmeticError,
    ) as error:
        cause = error if isinstance(error, Damage) else "its content is not that of a run"
        raise InputError(f"checkpoint {problem.settings.checkpoint} is damaged: {cause}") from None
