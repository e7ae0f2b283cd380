"""What all methods share for one call: the clock, the ranks, the seed and the memory budget."""

import contextlib
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from .._contraction.cells import positive_range
from .._contraction.engine import Engine
from .._errors import InputError
from .._formats.atomic import check_writable
from .._model.evidence import Evidence
from .._model.model import Model
from .._sampling.budget import Budget
from .._sampling.task import Task
from .._sampling.team import Team
from .._settings import Settings
from .own_partition import checked_layout
from .problem import Problem
from .resources import default_memory

_FLOAT32_RANGE = 1e3  # nats within one table; beyond it sweeps run in float64


class Session:
    def __init__(self, model: Model, evidence: Evidence, settings: Settings) -> None:
        started = time.monotonic()
        self.settings, self.budget = settings, Budget(settings)
        self.problem = Problem(model, evidence, settings.device, settings.factor_marginals)
        self.team = Team(settings.distributed)
        if self.team.size > 1:
            own = self.problem.fingerprint(), settings.method, settings.sweeps, settings.chains
            if len(set(self.team.gather(own))) > 1:
                raise InputError(
                    "the ranks were given different models, evidence or options; "
                    "pass distributed=False to let each solve its own"
                )
        self.seed, self.memory = self.team.decide(self._seed_and_memory)
        self.budget.earlier_seconds = time.monotonic() - started

    def _seed_and_memory(self) -> tuple[int, float]:
        settings = self.settings
        if settings.checkpoint is not None:
            check_writable(settings.checkpoint)
        seed = secrets.randbits(63) if settings.seed is None else settings.seed
        return seed, settings.memory or default_memory(self.problem.device)

    def task(self, report: Callable[[], None]) -> Task:
        problem, settings = self.problem, self.settings
        if settings.method == "auto":
            settings = replace(settings, method="annealed")
        values = problem.values.detach()
        low, high = positive_range(values, problem.network.sizes)
        spread = float((high - low).max())
        dtype = torch.float32 if spread < _FLOAT32_RANGE else torch.float64
        layout = settings.partition and checked_layout(
            problem, settings.partition, settings.widths()
        )
        return Task(
            problem.network,
            values,
            settings,
            layout or None,
            Engine.choose(problem.device, dtype),
            self.memory,
            self.seed,
            self.team,
            self.budget,
            report,
        )

    @contextlib.contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """A first Ctrl-C asks the run to stop after this sweep; a second one stops it at once."""

        def handle(*_: object) -> None:
            if self.budget.interrupted:
                raise KeyboardInterrupt
            self.budget.interrupted = True

        previous = signal.getsignal(signal.SIGINT)
        ours = threading.current_thread() is threading.main_thread()
        if not ours or previous is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
