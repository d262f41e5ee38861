"""``torchlens lines``."""

from pathlib import Path

from omegaconf import DictConfig

from torchlens.cli import repeating, settings
from torchlens.files import make_folder, protect_inputs
from torchlens.formats.cameras import save_calibration
from torchlens.lines import calibrate_lines
from torchlens.progress import working


def run(paths: list[Path], config: DictConfig) -> float:
    out = Path(str(config.out))
    has_report = settings.number(config, "report", bool)
    protect_inputs((out / name for name in ("calibration.json", "report.html", "config.yaml")), paths)
    with working("Calibrating"):
        result = calibrate_lines(
            paths, settings.model(config), config.focal, image_size=settings.plain(config.image_size), progress=False
        )
    print(result.summary(), flush=True)
    make_folder(out)
    repeating.record(config, paths, out)
    save_calibration(result, out / "calibration.json")
    if has_report:
        from torchlens.report import write_report

        write_report(result, out / "report.html")
    print(f"\nWrote calibration.json{' and report.html' if has_report else ''} to {out}")
    return result.expected_error
