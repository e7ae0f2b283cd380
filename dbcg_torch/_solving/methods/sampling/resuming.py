"""Saves a run after each round, and takes it up again."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...._errors import InputError
from ...._sampling.plan import SamplingPlan
from ...._sampling.scheme import Scheme
from ...._sampling.state import State
from ...._storage.checkpoint_file import read_checkpoint, write_checkpoint
from ...._storage.old_checkpoints import (
    format_2_proof,
    upgraded_format_1,
    upgraded_format_2,
    upgraded_format_3,
)
from ...._storage.snapshots import Damage, restored, restored_proof, snapshot, stored_proof
from ...problems import simplifying
from ...problems.problem import Problem
from .recognition import description, recognise


def save(problem: Problem, plan: SamplingPlan, state: State) -> None:
    clock, ranks, path = plan.clock, problem.ranks, plan.settings.checkpoint
    assert path is not None
    # A round cut short by Ctrl-C is not one that an unbroken run of sweeps would have made.
    if clock.sweeps and clock.anywhere(clock.interrupted):
        return
    content = {
        "conditioned": problem.values.conditions,
        "totals": bool(problem.network.totals),
        "directed": bool(len(problem.simplified.descendants)),
        "proof": problem.simplified.proof and stored_proof(problem.simplified.proof),
        "seed": plan.seed,
        "seconds": clock.elapsed,
        "ranks": ranks.gather(snapshot(state, clock.swept)),
    }
    ranks.decide(lambda: write_checkpoint(path, description(problem, plan.scheme) | content))


def simplified_for_run(problem: Problem, scheme: Scheme) -> Problem:
    """The paper's samplers only prune, and a saved run goes on as it began."""
    path, network, support = problem.settings.checkpoint, problem.network, problem.values.support
    if path is None or (found := problem.ranks.decide(lambda: read_checkpoint(path))) is None:
        if not scheme.anneals:
            return simplifying.pruned(problem)
        problem = simplifying.with_proof(problem) if simplifying.may_prove(problem) else problem
        is_proved = simplifying.is_hard_won(problem)
        return problem if is_proved else simplifying.with_descendants(problem)
    version, content = found
    with _reading(problem):
        recognise(problem, scheme, version, content)
        values = replace(problem.values, conditions=bool(content.get("conditioned")))
        problem = replace(problem, values=values)
        if version == 2 and content["proved"]:
            proof = format_2_proof(network, support, len(content["ranks"][0]["states"]))
            problem = simplifying.with_proof(problem, proof)
        elif version > 2 and content["proof"]:
            proof = restored_proof(content["proof"], network, support)
            problem = simplifying.with_proof(problem, proof)
        elif version > 1 and content["directed"]:
            problem = simplifying.with_descendants(problem)
    return simplifying.pruned(problem)


def resumed(problem: Problem, plan: SamplingPlan) -> tuple[SamplingPlan, State | None]:
    """The plan with the saved seed, and the saved state; `simplified_for_run` has recognised it."""
    path, ranks = plan.settings.checkpoint, problem.ranks
    if path is None or (found := ranks.decide(lambda: read_checkpoint(path))) is None:
        return plan, None
    version, content = found
    with _reading(problem):
        saved: dict[str, Any] = content["ranks"][ranks.rank]
        if version == 1:
            saved = upgraded_format_1(saved, problem.model, problem.simplifier.plan)
        saved = upgraded_format_2(saved) if version <= 2 else saved
        state = restored(upgraded_format_3(saved) if version <= 3 else saved, plan)
        seed, seconds, swept = int(content["seed"]), float(content["seconds"]), int(saved["swept"])
        if not (seed >= 0 and 0 <= seconds < 1e12 and swept >= 0):
            raise Damage("its clock is impossible")
    plan.clock.resume(seconds, state.records[-1].planning_seconds, swept)
    return replace(plan, seed=seed), state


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
