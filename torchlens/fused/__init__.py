"""Running a map of points: as one Triton kernel where that is possible, and otherwise in eager mode.

``tracer`` records the map's own formula as scalar code, ``source`` puts that code into a kernel, and ``kernels``
compiles and launches it. So no formula is written twice, and a user's own lens gets kernels too.
"""

from torchlens.fused.dispatch import can_launch, is_fused, run, run_on_points

__all__ = ["can_launch", "is_fused", "run", "run_on_points"]
