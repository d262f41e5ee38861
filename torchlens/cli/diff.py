"""``torchlens diff``."""

from pathlib import Path

from omegaconf import DictConfig

from torchlens.analysis.difference import diff
from torchlens.cli import settings


def run(paths: list[Path], config: DictConfig) -> None:
    first, second = (settings.camera(path, config, n) for n, path in enumerate(paths))
    if settings.number(config, "scale", bool):
        second = second.resize(first.image_size)
    difference = diff(
        first, second, align=settings.number(config, "align", bool), radius=settings.number(config, "radius")
    )
    print(f"Difference: {difference}.")
    if config.out is not None:
        from torchlens import report

        with settings.output(config, "diff", paths) as output:
            report.save_figure(report.plot_difference(difference), output.staged / "difference.png")
            output.commit()
        print(f"Wrote {output.folder / 'difference.png'}")
