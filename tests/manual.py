"""Run the examples of a page of the manual."""

import re
import shlex
from pathlib import Path

import cv2

import torchlens as tl
from experiments import videos
from tests.cameras import brown_camera, observe
from tests.reconstructions import small_scene
from tests.rigs import pair
from torchlens.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def write_images(folder, images):
    Path(folder).mkdir()
    for number, image in enumerate(images):
        cv2.imwrite(f"{folder}/{number}.png", image)


def run_examples(text, page_name):
    """Write the files that the examples read into the working directory, then run the examples in order."""
    camera = brown_camera((640, 480))
    tl.save_observations(observe(camera), "corners.csv")
    if "photos/" in text:
        write_images("photos", tl.VirtualCamera(camera, views=6).render(samples=3))
    if "left/ right/ target" in text:
        for name, images in tl.VirtualRig(pair(size=(640, 480)), views=7).render(samples=3).items():
            write_images(name, images)
    if "film.avi" in text:
        videos.write(Path("film.avi"), tl.VirtualCamera(camera, views=4).video(40, readout=0.7).render(samples=3))
    if "street/ out" in text:
        write_images("street", tl.VirtualCamera(camera, views=2).render_room(samples=3))
    if "sparse/0" in text:
        tl.save_scene(small_scene(), "sparse/0")
    variables = {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, page_name, "exec"), variables)
            continue
        for line in re.findall(r"^torchlens (.*)", code, re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0, line
