"""Finding a chessboard: time per image, and memory for many large ones."""

import tempfile
from functools import partial
from pathlib import Path

import cv2
import numpy as np

import torchlens as tl
from experiments import photographs
from experiments.benchmarks.resources import peak_memory
from experiments.benchmarks.timing import Bench, Rows, ms

LARGE = (4000, 3000)
COUNT = 200


def _opencv(images: list[np.ndarray], board: tl.targets.Chessboard) -> None:
    for image in images:
        found, corners = cv2.findChessboardCorners(image, (board.cols, board.rows))
        if found:
            cv2.cornerSubPix(image, corners, (5, 5), (-1, -1), (3, 50, 1e-3))


def _ours(images: list[np.ndarray], board: tl.targets.Chessboard, cut_off: bool) -> None:
    tl.detect(images, board, workers=1, partial=cut_off)


def _covered(image: np.ndarray, board: tl.targets.Chessboard) -> np.ndarray:
    """The same scene with the board painted over."""
    hull = cv2.convexHull(tl.detect([image], board).image_points[0].int().numpy())
    return cv2.polylines(cv2.fillConvexPoly(image.copy(), hull, 120), [hull], True, 120, 60)


def finding(bench: Bench) -> Rows:
    """Time one thread of ours. Every ratio is to OpenCV's time on the whole boards."""
    yield "Images", "OpenCV", "detect", "With partial=True", "No board: detect", "With partial=True"
    sets = {"rendered, 960 x 720": (photographs.rendered_set(0)[1][: photographs.WHOLE], photographs.BOARD)}
    for name in ("chessboard", "fisheye", "stereo/left") if bench.data is not None else ():
        assert bench.data is not None
        board = photographs.REAL[name][0]
        assert isinstance(board, tl.targets.Chessboard)
        sets[name] = [cv2.imread(str(path), 0) for path in sorted((bench.data / "photos" / name).iterdir())], board
    for name, (images, board) in sets.items():
        # One whole board among the empty images keeps detect from raising.
        empty = [images[0], *(_covered(image, board) for image in images[1:])]
        runs = [partial(_ours, each, board, cut_off) for each in (images, empty) for cut_off in (False, True)]
        peer, *ours = bench.race(partial(_opencv, images, board), *runs, rounds=5)
        counts = len(images), len(images), len(images) - 1, len(images) - 1
        cells = (f"{ms(own / count)}, {own / count / (peer / len(images)):.1f}x" for own, count in zip(ours, counts))
        yield name, ms(peer / len(images)), *cells


def many_photographs(bench: Bench) -> Rows:
    yield "Job", "Time", "Peak memory of the process"
    images = photographs.rendered_set(0)[1]
    with tempfile.TemporaryDirectory() as name:
        large = (
            cv2.cvtColor(cv2.resize(each, LARGE, interpolation=cv2.INTER_CUBIC), cv2.COLOR_GRAY2BGR) for each in images
        )
        files = [cv2.imencode(".jpg", each)[1].tobytes() for each in large]
        for number in range(COUNT):
            Path(name, f"{number}.jpg").write_bytes(files[number % len(files)])
        arguments = ["calibrate", name, "target.cols=9", "target.rows=6", f"out={name}/out"]
        yield f"torchlens calibrate, {COUNT} photographs of 12 megapixels", *peak_memory(bench, arguments)
