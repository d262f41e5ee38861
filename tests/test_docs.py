"""Runs every ``python`` block and every ``torchlens`` line of a ``sh`` block, page by page."""

import re
import shlex
from pathlib import Path

import cv2
import pytest

import torchlens as tl
from tests.cameras import brown_camera, observe
from tests.rigs import pair
from torchlens.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, camera, names = page.read_text(), brown_camera((640, 480)), {}
    tl.save_observations(observe(camera), "corners.csv")
    if "photos/" in text:
        Path("photos").mkdir()
        for number, image in enumerate(tl.VirtualCamera(camera, views=6).render(samples=3)):
            cv2.imwrite(f"photos/{number}.png", image)
    if "left/ right/ target" in text:
        for name, images in tl.VirtualRig(pair(size=(640, 480)), views=7).render(samples=3).items():
            Path(name).mkdir()
            for number, image in enumerate(images):
                cv2.imwrite(f"{name}/{number}.png", image)
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^torchlens (.*)", code, re.MULTILINE) if language == "sh" else ():
            assert main(shlex.split(line, comments=True)) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_model_is_in_the_table():
    text = (ROOT / "docs/models.md").read_text()
    assert [name for name in tl.models.NAMES if f"`{name}`" not in text] == []
