"""What a person at the keyboard sees of a run, and can do to it."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from .clock import Clock


@contextlib.contextmanager
def attended(clock: Clock, label: str | None) -> Iterator[None]:
    """Catches Ctrl-C, and with a label shows a progress bar."""
    silent = clock.report
    with _catching_interrupts(clock), progress_bar(label) as show:
        clock.report = (lambda: show(clock.spent())) if label else silent
        yield
    clock.report = silent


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
def progress_bar(label: str | None) -> Iterator[Callable[[float], object]]:
    """Gives a function that shows the share that is done. Without a label it shows nothing."""
    if label is None:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # warns on import in a notebook without widgets

    text = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, desc=label, bar_format=text, leave=False) as bar:
        yield lambda share: bar.update(min(share, 0.999) - bar.n)
