"""Loading camera files, and printing the readers' warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchlens.errors import CalibrationWarning
from torchlens.formats import cameras


@contextmanager
def _printing_warnings() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always", category=CalibrationWarning) as caught:
        yield
    for each in caught or ():
        print(f"Warning: {each.message}", file=sys.stderr)


load_camera = _printing_warnings()(cameras.load_camera)
load_rig = _printing_warnings()(cameras.load_rig)
