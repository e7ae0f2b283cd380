"""`dbcg check`: every engine on a device against exact answers, and how fast it sweeps."""

import contextlib
import importlib.metadata
import importlib.util
import itertools
import math
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click
import torch

from .. import __version__
from .._contraction.engines import c_engine
from .._contraction.engines.engine import Engine
from .._display import text_table
from .._errors import ConvergenceWarning
from .._examples import spin_glass
from .._model.factors import Factor
from .._model.model import Model
from .._planning.costs import LOOP_SLOWDOWN
from .._queries.marginals import marginals
from .._queries.most_probable import most_probable
from .._queries.sampler import Sampler
from .._runtime.devices import usable_device
from .._sampling.chains.kernel import Sweeps

_CHAINS, _SWEEPS = 4096, 12
_TIMED_CHAINS, _TIMED_SECONDS = (64, 512, 4096), 0.5
_FALSE_ALARM = 1e-9


def run_check(name: str | None) -> bool:
    device = usable_device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    click.echo(f"{_versions(device)}\n")
    warnings.simplefilter("ignore", ConvergenceWarning)
    passed = True
    for engine in _engines(device):
        with _using(engine):
            for label, check in _checks(engine, device).items():
                try:
                    verdict = "ok" if check() else "FAILED"
                except Exception as error:  # reporting it is this command's job
                    verdict = f"FAILED ({type(error).__name__}: {str(error).strip()[:200]})"
                click.echo(f"{engine:9} {label:32} {verdict}")
                passed &= verdict == "ok"
    if passed:
        cpu = torch.device("cpu")
        timed = [(engine, device) for engine in _engines(device) if not _is_interpreted(engine)]
        timed += [(_engines(cpu)[0], cpu)] * (device != cpu)
        rows = [
            (f"{engine} on {place}", *(_sweep_rate(engine, place, n) for n in _TIMED_CHAINS))
            for engine, place in timed
        ]
        click.echo("\nSweeps a second on a 20 x 20 spin glass, at alpha = beta = 4:")
        click.echo(text_table(["", *(f"{count} chains" for count in _TIMED_CHAINS)], rows))
    click.echo("\nAll checks passed." if passed else "\nSome checks FAILED.")
    return passed


def _versions(device: torch.device) -> str:
    packages = [name for name in ("torch", "triton", "numpy") if importlib.util.find_spec(name)]
    found = [
        f"{name} {getattr(importlib.import_module(name), '__version__', '?')}" for name in packages
    ]
    hardware = f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    if device.type == "cuda":
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        hardware = f"{torch.cuda.get_device_name(device)}, {runtime}"
    return (
        f"dbcg_torch {__version__}, Python {platform.python_version()}, {', '.join(found)}\n"
        f"{platform.platform()}; device {device} ({hardware})\n"
        f"C kernel: {'yes' if c_engine.library() else 'no'}; "
        f"compiled planner: {'yes' if LOOP_SLOWDOWN == 1 else 'no'}"
    )


def _engines(device: torch.device) -> list[str]:
    has_triton = importlib.util.find_spec("triton") and (
        device.type == "cuda" or _is_interpreted("triton")
    )
    return (
        ["compiled"] * bool(device.type == "cpu" and c_engine.library())
        + ["torch"]
        + ["triton"] * bool(has_triton)
    )


def _is_interpreted(engine: str) -> bool:
    return engine == "triton" and os.environ.get("TRITON_INTERPRET") == "1"


def _checks(engine: str, device: torch.device) -> dict[str, Callable[[], bool]]:
    model = _small_model()
    states = torch.tensor([*itertools.product(*map(range, model.cardinalities))])
    scores = model.log_score(states[:, None]).T
    shares = scores.softmax(1)
    truth = torch.cat(
        [
            shares @ torch.eye(size).double()[states[:, v]]
            for v, size in enumerate(model.cardinalities)
        ],
        1,
    )
    level = math.log(2 / _FALSE_ALARM)  # Bernstein's bound; a chain is no worse than one draw
    allowed = (2 * truth * (1 - truth) * level / _CHAINS).sqrt() + level / _CHAINS

    def found(**options: Any) -> torch.Tensor:
        return torch.cat([*marginals(model, device=device, **options).values()], 1)

    def sampled(sweeps: int = _SWEEPS, **options: Any) -> torch.Tensor:
        return found(
            method="sbcg",
            sweeps=sweeps,
            round_sweeps=sweeps // 2,
            chains=_CHAINS,
            alpha=0,
            beta=1,
            **options,
        )

    return {
        "starts": lambda: Engine.choose(device).name == engine,
        "exact marginals": lambda: torch.allclose(found(method="exact"), truth, atol=1e-10),
        "most probable state": lambda: torch.allclose(
            most_probable(model, device=device).log_score, scores.amax(1)
        ),
        "sampled marginals": lambda: bool(((sampled() - truth).abs() <= allowed).all()),
        "a seed repeats": lambda: torch.equal(sampled(2, seed=1), sampled(2, seed=1)),
    }


def _small_model() -> Model:
    """A batch of two, with mixed cardinalities, a cycle and a zero."""
    sizes, generator = [2, 3, 2, 2], torch.Generator().manual_seed(0)
    scopes = [(0, 1), (1, 2), (2, 3), (3, 0)]
    tables = [
        torch.randn(2, sizes[a], sizes[b], generator=generator).double() / 2 for a, b in scopes
    ]
    tables[0][:, 1, 2] = -math.inf
    return Model(sizes, map(Factor, scopes, tables))


def _sweep_rate(engine: str, device: torch.device, chains: int) -> str:
    with _using(engine):
        options: dict[str, Any] = {"method": "sbcg", "alpha": 4, "beta": 4, "sweeps": 1, "seed": 0}
        run = Sampler(spin_glass(20, 1.0), chains=chains, device=device, **options)._run
        state, randomness = run.round(), run.plan.randomness(1)
    kernel, started, count = run.plan.kernels.of(state.partitioning), time.perf_counter(), 0
    while time.perf_counter() - started < _TIMED_SECONDS:
        kernel.sweep(state.states, Sweeps(range(count + 1)), randomness)
        state.states[0, 0].item()  # waits for the device
        count += count + 1
    return f"{count / (time.perf_counter() - started):,.0f}"


@contextlib.contextmanager
def _using(engine: str) -> Iterator[None]:
    before = os.environ.get("DBCG_ENGINE")
    os.environ["DBCG_ENGINE"] = engine
    try:
        yield
    finally:
        del os.environ["DBCG_ENGINE"]
        os.environ.update({} if before is None else {"DBCG_ENGINE": before})
