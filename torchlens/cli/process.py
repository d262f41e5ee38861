"""Liberties that a command may take only if the process is its own."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

is_ours = False


@contextmanager
def importing() -> Iterator[None]:
    """Imports make a million objects and no garbage, so looking for any among them, then or later, only costs time."""
    if not is_ours or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
