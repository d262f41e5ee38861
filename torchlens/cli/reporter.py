"""Drawing a report. Where it can, another process loads matplotlib and its fonts while this one calibrates."""

import multiprocessing
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from torchlens.cli import process


class Reporter:
    """Enter it before any other work, while this process has one thread and can safely be forked."""

    def __init__(self, ahead: bool) -> None:
        self.ahead = ahead and process.owns_process and sys.platform == "linux" and threading.active_count() == 1
        self.helper: multiprocessing.process.BaseProcess | None = None

    def __enter__(self) -> Self:
        if self.ahead:
            context = multiprocessing.get_context("fork")
            self.line, theirs = context.Pipe()
            helper = context.Process(target=_serve, args=(theirs, self.line))
            with theirs, suppress(OSError):
                helper.start()
                self.helper = helper
        return self

    def __exit__(self, *_: object) -> None:
        if self.helper is not None:
            self.helper.terminate()

    def write(self, result: Any, path: Path, picture: np.ndarray | None) -> None:
        if self.helper is not None:
            # Whatever stops the helper, the report is drawn here instead, and any error is raised from here.
            with suppress(OSError, EOFError, pickle.PicklingError, AttributeError, TypeError):
                self.line.send_bytes(pickle.dumps((result, path, picture)))
                self.line.recv_bytes()
                return
        _report().write_report(result, path, picture)


def _report() -> Any:
    with process.importing():
        from torchlens import report
    return report


def _in_two_processes(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Call every other function in a fork of this process, and return all results in order."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)

    def work() -> None:
        ours.close()
        with suppress(Exception):  # The pipe then closes, and the command draws the report itself.
            theirs.send([job() for job in jobs[1::2]])

    with theirs:
        context.Process(target=work, daemon=True).start()
    results: list[Any] = [None] * len(jobs)
    results[::2] = [job() for job in jobs[::2]]
    results[1::2] = ours.recv()
    return results


def _serve(line: Connection, parents_end: Connection) -> None:
    parents_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    with suppress(Exception):
        report = _report()
        report.figures.warm_up()
        report.page.write_page(*pickle.loads(line.recv_bytes()), _in_two_processes)
        line.send_bytes(b"done")
