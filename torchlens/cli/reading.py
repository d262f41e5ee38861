"""Camera files, with the readers' doubts printed."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchlens.errors import CalibrationWarning
from torchlens.formats import cameras


@contextmanager
def _printing_doubts() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always", category=CalibrationWarning) as caught:
        yield
    for each in caught or ():
        print(f"Warning: {each.message}", file=sys.stderr)


load_camera = _printing_doubts()(cameras.load_camera)
load_rig = _printing_doubts()(cameras.load_rig)
