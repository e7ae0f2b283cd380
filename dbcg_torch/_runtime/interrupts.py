"""What a person at the keyboard sees of a run, and can do to it."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from .._sampling.plan import SamplingPlan
from .clock import Clock


@contextlib.contextmanager
def catching_interrupts(clock: Clock) -> Iterator[None]:
    """A first Ctrl-C asks the run to stop after this sweep; a second one stops it at once."""

    def handle(*_: object) -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.interrupted = True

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


@contextlib.contextmanager
def progress_bar(plan: SamplingPlan) -> Iterator[None]:
    if not plan.settings.progress or plan.ranks.rank:
        yield
        return
    from tqdm.auto import tqdm  # warns on import in a notebook without widgets

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, desc=plan.settings.method, bar_format=layout, leave=False) as bar:
        silent, plan.report = (
            plan.report,
            lambda: bar.update(min(plan.clock.spent(), 0.999) - bar.n),
        )
        yield
    plan.report = silent
