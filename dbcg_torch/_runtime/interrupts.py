"""What a person at the keyboard sees of a run, and can do to it."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from .clock import Clock


@contextlib.contextmanager
def attended(clock: Clock, label: str | None) -> Iterator[None]:
    """Catches Ctrl-C, and with a label shows a progress bar."""
    with _catching_interrupts(clock), _progress_bar(clock, label):
        yield


@contextlib.contextmanager
def _catching_interrupts(clock: Clock) -> Iterator[None]:
    """A first Ctrl-C asks the run to stop after this sweep; a second one stops it at once."""

    def handle(*_: object) -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.interrupt()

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
def _progress_bar(clock: Clock, label: str | None) -> Iterator[None]:
    if label is None:
        yield
        return
    from tqdm.auto import tqdm  # warns on import in a notebook without widgets

    text, silent = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}", clock.report
    with tqdm(total=1.0, desc=label, bar_format=text, leave=False) as bar:
        clock.report = lambda: bar.update(min(clock.spent(), 0.999) - bar.n)
        yield
    clock.report = silent
