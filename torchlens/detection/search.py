"""From photographs to observations."""

import os
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchlens.data.observations import Observations
from torchlens.data.targets import Charuco, Chessboard, Target
from torchlens.detection.images import find_images, read_image, to_grey
from torchlens.errors import CalibrationError, counted, listed
from torchlens.files import PathLike

MAX_WORKERS = 8


def _hint(target: Target) -> str:
    if isinstance(target, Chessboard):
        return "cols and rows count inner corners, one fewer than the squares, and the whole board must be in view."
    if isinstance(target, Charuco):
        return f"cols and rows count squares, and the dictionary must be the printed one (now {target.dictionary})."
    return "cols counts the dots of one row, rows counts the rows, and every dot must be in view."


def detect(
    images: PathLike | Iterable[Any],
    target: Target,
    *,
    progress: bool | None = None,
    workers: int | None = None,
) -> Observations:
    """Find a target in photographs, in parallel.

    Args:
        images: A folder, a file, several of either, or arrays ``(H, W)`` or ``(H, W, C)``.
        progress: Show a bar. By default, only on a terminal.

    Photographs that cannot be read, have another size than most or show no target are skipped, and
    named in the result's ``remarks``.
    """
    from tqdm import tqdm

    from torchlens.detection.finders import find

    sources: list[Any] = [images] if isinstance(images, str | os.PathLike) else list(images)
    if not sources or not isinstance(sources[0], np.ndarray | Tensor):
        sources = find_images(sources)
    names = [source.name if isinstance(source, Path) else str(n) for n, source in enumerate(sources)]
    if len(set(names)) < len(names):
        names = [str(source) for source in sources]

    def search(source: Any) -> tuple[tuple[int, int], np.ndarray | None] | CalibrationError:
        try:
            image = read_image(source) if isinstance(source, Path) else np.asarray(source)
        except CalibrationError as error:
            return error
        if image.ndim not in (2, 3) or (image.ndim == 3 and image.shape[2] > 4):
            raise CalibrationError(f"An image is (H, W) or (H, W, C), got {image.shape}.")
        return (image.shape[1], image.shape[0]), find(to_grey(image), target)

    pool = ThreadPoolExecutor(workers or min(os.cpu_count() or 1, MAX_WORKERS))
    try:
        hidden = None if progress is None else not progress
        outcomes = list(tqdm(pool.map(search, sources), "Detecting", len(sources), leave=False, disable=hidden))
    finally:
        pool.shutdown(cancel_futures=True)

    remarks = [f"Skipped: {outcome}" for outcome in outcomes if isinstance(outcome, CalibrationError)]
    read = {name: outcome for name, outcome in zip(names, outcomes) if isinstance(outcome, tuple)}
    if not read:
        raise CalibrationError(f"None of the {counted(len(sources), 'image')} can be read. {outcomes[0]}")
    found = {name: (size, pixels) for name, (size, pixels) in read.items() if pixels is not None}
    if not found:
        raise CalibrationError(
            f"No {target.cols} x {target.rows} {type(target).__name__} board found in {counted(len(read), 'image')}. "
            f"Note that {_hint(target)}"
        )
    size = Counter(size for size, _ in found.values()).most_common(1)[0][0]
    if odd := [f"{name} ({own[0]} x {own[1]})" for name, (own, _) in read.items() if own != size]:
        remarks.append(f"Skipped, as not {size[0]} x {size[1]} like the rest: {listed(odd, len(odd))}.")
    if missed := [name for name, (own, _) in read.items() if name not in found and own == size]:
        remarks.append(f"Skipped, as no board was found: {listed(missed, len(missed))}.")
    kept = {name: pixels for name, (own, pixels) in found.items() if own == size}
    pixels = np.stack(list(kept.values()))
    return Observations(
        target.points, pixels, size, seen=np.isfinite(pixels[..., 0]), names=list(kept), remarks=remarks
    )
