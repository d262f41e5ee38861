"""Whether every file that ``convert`` writes is one that its tool accepts, over seeded random lenses."""

import argparse
import json
import math
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import torchlens as tl

# The formats whose tools take only some values.
FORMATS = ("kalibr", "nerfstudio", "colmap", "ros")
# For each model, the ranges to draw from. Some reach past what the tools take.
LENSES = {
    "brown": {"fx": (700, 1500), "k1": (-0.3, 0.2), "k2": (0, 0.1), "k3": (0, 0.03), "p1": (-2e-3, 2e-3)},
    "opencv8": {"fx": (800, 1200), "k1": (0, 0.5), "k2": (0, 0.05), "k4": (0.1, 0.8)},
    "metashape": {"fx": (900, 1500), "k1": (-0.1, 0.1), "k4": (0, 0.02)},
    "division": {"fx": (800, 1200), "k1": (-0.25, 0.1)},
    "thin_prism_fisheye": {"fx": (450, 700), "k1": (-0.02, 0.05), "p1": (-1e-3, 1e-3)},
    "unified": {"fx": (900, 1500), "xi": (-0.2, 1.1)},
    "eucm": {"fx": (900, 1300), "alpha": (-0.2, 1.2), "beta": (0.6, 1.2)},
    "double_sphere": {"fx": (900, 1300), "xi": (-0.3, 0.3), "alpha": (-0.2, 1.2)},
    "fov": {"fx": (600, 1000), "omega": (0.2, 1.7)},
}


def random_lens(seed: int) -> tl.Camera:
    generator = np.random.default_rng(seed)
    model = list(LENSES)[seed % len(LENSES)]
    return tl.Camera.from_model(
        model, (1280, 960), **{k: generator.uniform(*ends) for k, ends in LENSES[model].items()}
    )


def _kalibr(text: str) -> Iterator[bool]:
    entry = yaml.safe_load(text)["cam0"]
    model, values = entry["camera_model"], entry["intrinsics"]
    yield all(isinstance(value, float) for value in values) and min(values[-4:]) >= 0
    yield model != "omni" or values[0] >= 0
    yield model != "ds" or (-1 <= values[0] <= 1 and 0 <= values[1] < 1)
    yield model != "eucm" or (0 <= values[0] < 1 and values[1] >= 0)
    yield entry["distortion_model"] != "fov" or 0.5 <= entry["distortion_coeffs"][0] <= 1.5


def is_accepted(format: str, text: str) -> bool:
    """By each tool's own checks, on the file as that tool parses it."""
    if format == "kalibr":
        return all(_kalibr(text))
    if format == "nerfstudio":
        entry = json.loads(text)
        return not any(map(entry.get, ["k4"] if entry["camera_model"] == "OPENCV" else ["p1", "p2"]))
    if format == "colmap":
        _, model, *values = text.splitlines()[-1].split()
        return model != "EUCM" or (0 <= float(values[-2]) <= 1 and float(values[-1]) > 0)
    entry = yaml.safe_load(text)
    lengths = {"plumb_bob": 5, "rational_polynomial": 8, "equidistant": 4}
    return len(entry["distortion_coefficients"]["data"]) == lengths[entry["distortion_model"]]


def converted(camera: tl.Camera, format: Any, folder: Path) -> str:
    return tl.save_camera(
        tl.convert_camera(camera, format, tolerance=math.inf).camera, folder / "camera", format
    ).read_text()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lenses", type=int, default=200)
    count = parser.parse_args().lenses
    with tempfile.TemporaryDirectory() as folder:
        for format in FORMATS:
            outcomes = Counter(
                is_accepted(format, converted(random_lens(n), format, Path(folder))) for n in range(count)
            )
            print(f"{format}: {outcomes[True]} of {count} are within its ranges", flush=True)


if __name__ == "__main__":
    main()
