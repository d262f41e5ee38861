"""Run all benchmarks, or the ones named, and print a Markdown table of each."""

import argparse
import os
import platform
import warnings
from pathlib import Path

import cv2
import kornia
import torch

import torchlens as tl
from experiments.benchmarks import calibration, command, detection, files, launches, layers, resources, rigs, training
from experiments.benchmarks.timing import Bench

SECTIONS = {
    "calibrate": calibration.against_opencv,
    "command": command.whole_process,
    "undistort": command.undistort,
    "phases": calibration.phases,
    "defaults": calibration.defaults,
    "trials": calibration.trials,
    "models": calibration.per_model,
    "stereo": rigs.against_opencv,
    "rigs": rigs.scale,
    "finding": detection.finding,
    "photographs": detection.many_photographs,
    "inverse": layers.inverse,
    "points": training.points,
    "rays": training.rays,
    "predicted": training.predicted_points,
    "warps": training.warps,
    "reproject": training.reproject,
    "first": training.first_call,
    "warp": layers.warp,
    "launches": launches.counts,
    "scene": files.scene,
    "scale": resources.scale,
    "rows": files.detections,
    "memory": files.memory,
    "startup": resources.startup,
    "compile": layers.compiled,
}

# One name for all that concerns a lens in training.
LAYER = ["points", "rays", "predicted", "warps", "reproject", "first"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}; or layer")
    parser.add_argument("--device", default="cpu", help="for torchlens and kornia; OpenCV always uses the CPU")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHLENS_DATA"), help="see docs/data.md")
    arguments = parser.parse_args()
    sections = [name for given in arguments.sections for name in (LAYER if given == "layer" else [given])]
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no section named {', '.join(unknown)}")
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    device = torch.cuda.get_device_name(arguments.device) if "cuda" in arguments.device else arguments.device
    print(
        f"{platform.machine()}, {torch.get_num_threads()} threads, device {device}; "
        f"torch {torch.__version__}, OpenCV {cv2.__version__}, kornia {kornia.__version__}"
    )
    bench = Bench(torch.device(arguments.device), arguments.data)
    for name in sections or SECTIONS:
        print(f"\n## {name}\n")
        for number, row in enumerate(SECTIONS[name](bench)):
            print(
                "| " + " | ".join(map(str, row)) + " |" + ("" if number else "\n" + "|---" * len(row) + "|"),
                flush=True,
            )


if __name__ == "__main__":
    main()
