"""Process-wide settings that a command may change only if it owns the process."""

import gc
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from torchlens.errors import TERMINATED

owns_process = False


@contextmanager
def importing() -> Iterator[None]:
    """Suspend garbage collection during imports, which create a million objects and no garbage."""
    if not owns_process or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """Let SIGTERM end the command as Ctrl-C does, so that it removes its unfinished files and says how to go on."""
    if not owns_process:
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
