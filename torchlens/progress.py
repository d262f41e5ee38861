"""A progress indicator on a terminal, for work of unknown duration."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# In seconds. Work that is done before the first tick shows nothing.
TICK = 1.0


@contextmanager
def working(title: str) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    done = threading.Event()

    def tick() -> None:
        with tqdm(desc=title, bar_format="{desc}: {elapsed}", leave=False, delay=TICK / 2, miniters=0) as bar:
            while not done.wait(TICK):
                bar.update()

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
