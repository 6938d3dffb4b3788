"""Holding Ctrl-C back until all workers can stop at the same step."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def deferred_interrupts(enabled: bool) -> Iterator[threading.Event]:
    """Turn Ctrl-C into an event to poll. A handler that the user installed is left in charge."""
    pressed = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    if not (enabled and is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield pressed
        return
    try:
        signal.signal(signal.SIGINT, lambda number, frame: pressed.set())
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt
