"""Hold the signals by which a batch system announces the end of a job, until the run can stop in order."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc  # noqa: F401  # as it starts, it installs handlers of its own

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_caught: list[int] = []


def caught() -> int:
    """Return the signal that this process has received while listening, or zero."""
    return _caught[0] if _caught else 0


@contextmanager
def listening() -> Iterator[None]:
    """Note SIGTERM and SIGUSR1 instead of dying. Blocks may nest; only the main thread can listen."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(_SIGNALS[0]) is _note:
        yield
        return
    previous = {number: signal.signal(number, _note) for number in _SIGNALS}
    for number in _SIGNALS:
        signal.siginterrupt(number, False)  # compiled libraries do not expect their system calls to be cut short
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _caught.clear()


@contextmanager
def interrupting_in_order(notify: Callable[[], object]) -> Iterator[None]:
    """Note the first Ctrl-C like those signals. A second one interrupts at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def first(number: int, frame: object) -> None:
        signal.signal(number, signal.default_int_handler)
        _note(number, frame)
        notify()

    previous = signal.signal(signal.SIGINT, first)
    signal.siginterrupt(signal.SIGINT, False)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)


def _note(number: int, _: object) -> None:
    _caught.append(number)
