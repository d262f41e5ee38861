"""Loading camera files, and printing the readers' warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchlens.errors import CalibrationWarning
from torchlens.formats import cameras


@contextmanager
def printing_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True, action="always", category=CalibrationWarning) as caught:
        yield caught
    for each in caught:
        print(f"Warning: {each.message}", file=sys.stderr)
        warnings.warn(each.message, stacklevel=1)  # This lets convert record it. Other commands ignore it.


load_camera = printing_warnings()(cameras.load_camera)
load_rig = printing_warnings()(cameras.load_rig)
