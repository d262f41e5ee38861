"""Process-wide settings that a command may change only if it owns the process."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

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
