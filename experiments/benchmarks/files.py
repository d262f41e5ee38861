"""Large files of detections, and the camera files that take the most memory."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchlens as tl
from experiments.benchmarks.resources import with_peak
from experiments.benchmarks.timing import Bench, Rows, ms
from torchlens import limits
from torchlens.geometry.scene import Tracks

SIZE = (1920, 1080)
BOARD = tl.targets.Chessboard(10, 10, 0.025)
_LOAD = """
import time, torchlens as tl
load, start = tl.{reader}, time.perf_counter()
try:
    load({path!r}, **{options!r})
except tl.CalibrationError:
    print(0, end=" ")
else:
    print(1, end=" ")
print(time.perf_counter() - start)"""


def _write_views(path: Path, views: int, form: Callable[[str], str] = str) -> None:
    pixels = np.random.default_rng(0).uniform(0, 1000, (100, 2))
    rows = [
        f"{n},{x:.3f},{y:.3f},0,{u:.4f},{v:.4f}\n" for n, ((x, y, _), (u, v)) in enumerate(zip(BOARD.points, pixels))
    ]
    with path.open("w") as file:
        file.write(form("view,point,x,y,z,u,v\n"))
        for view in range(views):
            file.write(form(f"{view},".join(["", *rows])))


def detections(bench: Bench) -> Rows:
    yield "A million rows", "load_observations", "numpy.loadtxt, on the plain file", "Ratio"
    forms: dict[str, Callable[[str], str]] = {
        "Plain CSV": str,
        "Semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    }
    with tempfile.TemporaryDirectory() as name:
        plain, own = Path(name, "plain.csv"), Path(name, "own.csv")
        _write_views(plain, 10_000)
        for title, form in forms.items():
            _write_views(own, 10_000, form)
            runs = partial(tl.load_observations, own, SIZE), partial(np.loadtxt, plain, delimiter=",", skiprows=1)
            ours, peer = bench.race(*runs, rounds=5)
            yield title, f"{ours:.2f} s", f"{peer:.2f} s", f"{ours / peer:.1f}"


def _largest_cameras() -> Iterator[tuple[str, str]]:
    """Each has as many small values as its limits allow."""
    keys = ",".join(f'"{n:x}":1.5' for n in range(limits.JSON_MARKS // 2 - 9))
    padding = "x" * (limits.CAMERA_FILE_BYTES - len(keys) - 99)
    yield "JSON", f'{{"a":{{{keys}}},"b":"\U0001f4f7{padding}"}}'
    yield "YAML", "a: [" + "{}," * (limits.YAML_VALUES - 9) + "]"
    yield "XML", "<opencv_storage>" + "".join(f"<a{n}/>" for n in range(limits.XML_MARKS - 9)) + "</opencv_storage>"
    yield "mrcal", "{'lensmodel':1,'a':[" + "1," * (limits.LITERAL_BYTES // 2 - 99) + "]}"
    yield "COLMAP", "".join(f"{n} PINHOLE 640 480 500 500 320 {240:090}\n" for n in range(limits.CAMERAS))


def memory(bench: Bench) -> Rows:
    yield "File", "Outcome", "Time", "Peak memory of the process"

    def measured(reader: str, path: Path, **options: object) -> tuple[str, ...]:
        found = with_peak(_LOAD.format(reader=reader, path=str(path), options=options))
        if found is None:
            return "Skipped", "", "It is read from Linux's /proc"
        return "Read" if found[0] else "Refused", f"{found[1]:.0f} s", f"{found[2]:.2f} GB"

    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "file.csv")
        _write_views(path, 100_000)
        yield "Ten million rows", *measured("load_observations", path, image_size=SIZE)
        for title, text in _largest_cameras():
            path.write_text(text, "utf-8")
            yield f"{title} at its limits", *measured("load_camera", path, camera=0)


def scene(bench: Bench) -> Rows:
    import pycolmap

    yield "1,000 images and a million observations", "Load", "pycolmap", "Save"
    cameras = tl.stack([tl.Camera.from_model("ma2", (1920, 1080), fx=1000 + n) for n in range(1000)], learnable=True)
    poses = tl.Poses(torch.rand(1000, 3).double() * 0.1, torch.rand(1000, 3).double())
    point = torch.arange(1_000_000) // 5
    tracks = Tracks(torch.arange(1_000_000) % 1000, point, torch.rand(1_000_000, 2) * 1000)
    large = tl.Scene(cameras, poses, [f"{n}.jpg" for n in range(1000)], torch.rand(200_000, 3).double() + 2, tracks)
    for format in ("colmap", "colmap_text"):
        with tempfile.TemporaryDirectory() as folder:
            saving = bench.once(partial(tl.save_scene, large, folder, format))
            ours, theirs = bench.race(
                partial(tl.load_scene, folder), partial(pycolmap.Reconstruction, folder), rounds=3
            )
        yield format, ms(ours), ms(theirs), ms(saving)
