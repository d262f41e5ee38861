"""``torchlens board``."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchlens.cli import settings
from torchlens.cli.output import Output
from torchlens.errors import unknown
from torchlens.report.board import MILLIMETRES, write_board


def run(paths: list[Path], config: DictConfig) -> None:
    if config.unit not in MILLIMETRES:
        raise unknown("unit", config.unit, MILLIMETRES)
    target = settings.target(config, (9, 6, 25 / MILLIMETRES[config.unit]))
    assert target is not None
    path = paths[0] if paths else Path("board.pdf")
    paper: Any = str(config.paper).lower()
    with Output(path.parent, None, settings.number(config, "overwrite", bool)) as output:
        description = write_board(target, output.staged / path.name, unit=config.unit, paper=paper)
        output.commit()
    print(f"Wrote {path}: {description}.")
    print("Print it at 100%, not 'fit to page', check its ruler, and mount it on something flat.")
