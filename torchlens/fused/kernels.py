"""Compiling, keeping and launching a map's kernels. Triton keeps what it has compiled on disk, by the source's text."""

import hashlib
import linecache
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchlens.errors import CalibrationWarning
from torchlens.fused import source
from torchlens.numerics.branch import SAMPLES
from torchlens.numerics.maps import PointMap

# The cameras and the points in a block: for many points of each camera, and for a camera with each ray.
_BLOCKS = (1, 512), (128, 1)
_FEW_POINTS = 16
_POINTS_PER_WARP = 128
_MOST_WARPS = 16
# A lens whose settings change at every step would be compiled at every step. After this many it gets eager mode.
_MOST_OF_A_KIND = 12
_KNOWN: dict[Hashable, "Kernels"] = {}
_COUNTS: Counter[Hashable] = Counter()


class NoKernel(Exception):
    """This call needs eager mode."""


class Kernel:
    """One Triton function. No size or address is part of its signature, so it is compiled once for each block."""

    def __init__(self, written: source.Source) -> None:
        import triton
        from triton.language.extra import libdevice

        name = f"<torchlens kernel {hashlib.sha256(written.text.encode()).hexdigest()}>"
        linecache.cache[name] = len(written.text), None, written.text.splitlines(True), name  # Triton reads the source.
        scope: dict[str, Any] = {"__name__": __name__, "tl": triton.language, "libdevice": libdevice}
        exec(compile(written.text, name, "exec"), scope)
        self.function = triton.jit(scope["kernel"], do_not_specialize=list(range(written.argument_count)))
        self.width = written.width

    def launch(self, count: int, block: tuple[int, int], arguments: Sequence[Any]) -> None:
        warps = min(max(block[0] * block[1] // _POINTS_PER_WARP, 4), _MOST_WARPS)
        with torch.cuda.device_of(arguments[0]):
            self.function[(count,)](*arguments, *block, num_warps=warps, enable_fp_fusion=True)


class Kernels:
    """The kernels of one formula, for one dtype. Each is traced when it is first needed."""

    def __init__(self, point_map: PointMap, widths: Sequence[int], dtype: torch.dtype) -> None:
        self.widths, self.dtype = widths, dtype
        self.maps: dict[tuple[bool, ...], Kernel | None] = {}  # by the wanted gradients; none is the map itself
        self.scans: list[tuple[Kernel, int]] = []  # with the number of directions
        self._traced(point_map, ())

    def _traced(self, point_map: PointMap, wanted: tuple[bool, ...]) -> Kernel | None:
        if wanted not in self.maps:
            try:
                written = source.of_map(point_map, self.widths, self.dtype, wanted)
                for scan in () if wanted else written.scans:
                    self.scans.append((Kernel(source.of_scan(point_map, scan, self.dtype)), scan.directions))
                self.maps[wanted] = Kernel(written)
            except Exception:  # A user's formula may do anything. If it is at fault, eager mode raises the error.
                self.maps[wanted] = None
        return self.maps[wanted]

    def _launch(self, kernel: Kernel, count: int, block: tuple[int, int], *arguments: Any) -> None:
        try:
            kernel.launch(count, block, arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton needs a C compiler and a recent GPU, and has no one error for their lack.
            self.maps = dict.fromkeys(self.maps)
            message = f"Triton cannot run a lens's kernel, so the slower eager mode is used. {error}"
            warnings.warn(message, CalibrationWarning, stacklevel=2)
            raise NoKernel from error

    def _run(self, kernel: Kernel, point_map: PointMap, tensors: Sequence[Tensor], *rest: Any) -> None:
        packed, *inputs = tensors
        rows, count = inputs[0].shape[:2]
        block, blocks = _tiling(rows, count)
        strided = [part for each in inputs for part in (each, *each.stride())]
        numbers = [each for each in point_map.values if not isinstance(each, Tensor)]
        arguments = packed, _rows(packed), rows, count, *strided, *numbers, *rest
        self._launch(kernel, -(-rows // block[0]) * blocks, block, *arguments)

    def forward(self, point_map: PointMap, *tensors: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the results, their mask and the scans. The first tensor has the values, and the others the inputs."""
        kernel, packed, shape = self.maps[()], tensors[0], tensors[1].shape[:2]
        assert kernel is not None
        scans = [packed.new_empty(_rows(packed), 2 + directions) for _, directions in self.scans]
        for (scanner, directions), scan in zip(self.scans, scans):
            self._launch(scanner, len(scan), (1 << (directions - 1).bit_length(), SAMPLES), packed, scan)
        results, valid = packed.new_empty(*shape, kernel.width), packed.new_empty(shape, dtype=torch.bool)
        self._run(kernel, point_map, tensors, results, valid, *scans)
        return results, valid, scans

    def backward(
        self,
        point_map: PointMap,
        tensors: Sequence[Tensor],
        scans: Sequence[Tensor],
        upstream: Tensor,
        wanted: Sequence[bool],
    ) -> list[Tensor | None]:
        """Return the wanted gradients of the tensors that ``forward`` took."""
        kernel = self._traced(point_map, tuple(wanted))
        if kernel is None:
            raise NoKernel
        packed, (rows, count) = tensors[0], upstream.shape[:2]
        shapes = [(rows, _tiling(rows, count)[1], packed.shape[-1]), *(each.shape for each in tensors[1:])]
        sums, *gradients = [packed.new_empty(shape) if is_wanted else None for shape, is_wanted in zip(shapes, wanted)]
        outputs = [each for each in (sums, *gradients) if each is not None]
        self._run(kernel, point_map, tensors, upstream, *upstream.stride(), *outputs, *scans)
        if sums is not None:
            sums = sums.sum(1 if _rows(packed) == rows else (0, 1)).view_as(packed)
        return [sums, *gradients]


def _rows(packed: Tensor) -> int:
    return packed.shape[0] if packed.ndim == 2 else 1


def _tiling(rows: int, count: int) -> tuple[tuple[int, int], int]:
    """Return the shape of a block, and how many blocks a row's points fill."""
    block = _BLOCKS[count < _FEW_POINTS < rows]
    return block, -(-count // block[1])


def of(point_map: PointMap, inputs: Sequence[Tensor]) -> Kernels | None:
    """Return the kernels of a map for such inputs, or None if it can have none."""
    identity = point_map.identity()
    if identity is None:
        return None
    widths = tuple(each.shape[-1] for each in inputs)
    key = identity, tuple(each.shape[-1] for each in point_map.tensors()), widths, inputs[0].dtype
    if key not in _KNOWN:
        kind = *(each for each in tree_leaves(identity) if isinstance(each, type)), *key[1:]
        _COUNTS[kind] += 1
        if _COUNTS[kind] > _MOST_OF_A_KIND:
            return None
        _KNOWN[key] = Kernels(point_map, widths, inputs[0].dtype)
    return _KNOWN[key] if _KNOWN[key].maps[()] is not None else None
