"""Every example in the manual of a release keeps running unchanged."""

import re
from pathlib import Path

import pytest

from tests.manual import BLOCK, PAGES, run_examples


def released_pages():
    """Yield each released page once, unless today's manual still runs all of its examples."""
    covered = [set(BLOCK.findall(page.read_text())) for page in PAGES]
    for manual in sorted(Path(__file__).with_name("manuals").iterdir()):
        for name, text in re.findall(r"^## (\S+\.md)\n(.*?)(?=^## \S+\.md\n|\Z)", manual.read_text(), re.M | re.S):
            blocks = set(BLOCK.findall(text))
            if not any(blocks <= others for others in covered):
                covered.append(blocks)
                yield pytest.param(text, id=f"{manual.stem}:{name}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
@pytest.mark.parametrize("text", list(released_pages()))
def test_released_examples(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(text, "a released page")
