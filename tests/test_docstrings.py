"""The public API is in the reference, its docstrings are complete, and their examples run."""

import ast
import dataclasses
import doctest
import inspect
import pkgutil
import re
import textwrap

import pytest
import torch

import torchlens as tl
from tests.manual import ROOT

MODULES = [tl, tl.analysis, tl.models, tl.nn, tl.report, tl.targets, tl.training]
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if callable(value := getattr(module, name))
}
REFERENCE = "".join(page.read_text() for page in sorted(ROOT.glob("docs/reference/*.md")))
LISTED = re.findall(r"^::: (\S+)$", REFERENCE, re.MULTILINE)
RETURNED_TYPES = [name for name in LISTED if name not in PUBLIC]
MAIN_ENTRY_POINTS = (
    "calibrate calibrate_photos calibrate_rig calibrate_lines check compare solve_pose load_camera convert_camera "
    "Camera Camera.from_opencv Observations Poses Rig VirtualCamera analysis.diff analysis.study models.create "
    "models.Distortion nn.Undistort nn.Rectify nn.Calibrate training.fit"
)


def described(value):
    """Yield each function with its text. A method that overrides another is described there."""
    if not inspect.isclass(value):
        yield inspect.unwrap(value), value.__doc__
        return
    for name, member in vars(value).items():
        function = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
        function = inspect.unwrap(function)
        if not inspect.isfunction(function) or not function.__code__.co_filename.startswith(str(ROOT / "torchlens")):
            continue
        if name == "__init__":
            yield function, function.__doc__ or value.__doc__
        elif not name.startswith("_") and (
            function.__doc__ or not any(hasattr(each, name) for each in value.__mro__[1:])
        ):
            yield function, function.__doc__


def undescribed(names, text):
    return [name for name in names if not re.search(rf"^ +\**{name}:", text, re.MULTILINE)]


def raises_calibration_error(function):
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function))))
    raised = [ast.unparse(node) for node in nodes if isinstance(node, ast.Raise)]
    return any(re.match(r"raise (CalibrationError|unknown)\(", each) for each in raised)


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_results_and_errors_are_described(name):
    value, missing = PUBLIC[name], []
    for function, text in described(value):
        assert text, f"{function.__qualname__} has no docstring"
        signature = inspect.signature(function)
        gaps = undescribed(signature.parameters.keys() - {"self", "cls"}, text)
        is_property = isinstance(inspect.getattr_static(value, function.__name__, None), property)
        has_result = signature.return_annotation not in (None, "None") and not is_property
        if has_result and not text.startswith("Return ") and "Returns:" not in text:
            gaps.append("Returns")
        if raises_calibration_error(function) and "Raises:" not in text:
            gaps.append("Raises")
        missing += [f"{function.__name__}: {each}" for each in gaps]
    assert missing == []


@pytest.mark.parametrize(
    "name", [*RETURNED_TYPES, *(name for name in PUBLIC if dataclasses.is_dataclass(PUBLIC[name]))]
)
def test_every_field_is_described(name):
    kind = pkgutil.resolve_name(name)
    fields = [each for each in inspect.signature(kind).parameters if not each.startswith("_")]
    assert fields
    assert undescribed(fields, kind.__doc__) == []


def test_the_reference_has_every_public_name():
    assert [name for name in PUBLIC if name not in LISTED] == []


def test_the_main_entry_points_have_examples():
    texts = {name: pkgutil.resolve_name(f"torchlens:{name}").__doc__ for name in MAIN_ENTRY_POINTS.split()}
    assert [name for name, text in texts.items() if ">>> " not in text] == []


def examples():
    """Return the docstrings that have an example, by the name of their function or class."""
    texts = {}
    for value in PUBLIC.values():
        texts[value.__qualname__] = value.__doc__
        texts |= {function.__qualname__: text for function, text in described(value) if function.__name__ != "__init__"}
    return {name: text for name, text in texts.items() if text and ">>> " in text}


@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
@pytest.mark.parametrize("name", examples())
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(examples()[name], {"tl": tl, "torch": torch}, name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert attempted
    assert not failed, "".join(report)
