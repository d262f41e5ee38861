"""The public API is described, and is in the reference."""

import inspect
import re

import pytest

import torchlens as tl
from tests.manual import ROOT

MODULES = [tl, tl.analysis, tl.models, tl.nn, tl.report, tl.targets, tl.training]
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if callable(value := getattr(module, name))
}


def described(value):
    """Yield each function with its text. A method that overrides another is described there."""
    if not inspect.isclass(value):
        yield value, value.__doc__
        return
    for name, member in vars(value).items():
        function = inspect.unwrap(getattr(member, "__func__", member))
        if not inspect.isfunction(function) or function.__code__.co_filename.startswith("<"):
            continue
        if name == "__init__":
            yield function, function.__doc__ or value.__doc__
        elif not name.startswith("_") and (
            function.__doc__ or not any(hasattr(each, name) for each in value.__mro__[1:])
        ):
            yield function, function.__doc__


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described(name):
    missing = []
    for function, text in described(PUBLIC[name]):
        assert text, f"{function.__qualname__} has no docstring"
        arguments = inspect.signature(function).parameters.keys() - {"self", "cls"}
        missing += [
            f"{function.__name__}: {each}" for each in arguments if not re.search(rf"^ +\**{each}:", text, re.M)
        ]
    assert missing == []


def test_the_reference_has_every_public_name():
    listed = {line for page in ROOT.glob("docs/reference/*.md") for line in page.read_text().splitlines()}
    assert [name for name in PUBLIC if f"::: {name}" not in listed] == []
