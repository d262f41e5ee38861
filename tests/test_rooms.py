"""Each room has a front door, the ``__all__`` of its ``__init__``, and the rest of the package uses only that."""

import ast
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ROOMS = [
    f"torchlens.{name}"
    for name in (
        "solver",
        "detection",
        "calibration",
        "calibration.choice",
        "calibration.rigs",
        "calibration.start",
        "calibration.trust",
        "formats.cameras",
        "formats.detections",
    )
]


def within(module, room):
    return f"{module}.".startswith(f"{room}.")


def imported(source):
    """Dotted names. One that is imported as a module also counts with each attribute that is used."""
    nodes, modules = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            modules |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    yield from modules.values()
    for node in nodes:
        if isinstance(node, ast.Attribute) and modules.get(getattr(node.value, "id", None)) in ROOMS:
            yield f"{modules[node.value.id]}.{node.attr}"


def trespasses(module, source):
    for name in imported(source):
        room = max((room for room in ROOMS if within(name, room)), key=len, default=name)
        if name != room and not within(module, room) and name[len(room) + 1 :] not in import_module(room).__all__:
            yield f"{module} uses {name}"


def test_rooms_are_entered_by_their_doors():
    found = []
    for path in (*ROOT.glob("torchlens/**/*.py"), *ROOT.glob("experiments/**/*.py")):
        found += trespasses(".".join(path.relative_to(ROOT).with_suffix("").parts), path.read_text())
    assert found == []


@pytest.mark.parametrize(
    "source",
    [
        "from torchlens.solver.problem import Problem",
        "from torchlens.solver import sparse",
        "import torchlens.detection.images",
        "from torchlens.calibration import start\nstart.linear_pose",
    ],
)
def test_a_side_entrance_is_noticed(source):
    assert list(trespasses("torchlens.calibration.pipeline", source))


def test_every_folder_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("torchlens/**/*.py")}
    assert folders <= set(listed)
