"""What defines a lens besides its coefficients. Scans and kernels are kept by it."""

from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

from torch import nn

from torchlens.models.holding import MODULE_ATTRIBUTES

_PLAIN = (bool, int, float, str, type(None))


def identity(lens: Any) -> tuple[Any, ...] | None:
    """Return a key for a distortion or a projection, or None if it may depend on more than can be seen."""
    if is_ours(type(lens)):
        parts = [identity(each) if isinstance(each, nn.Module) else repr(each) for each in lens.options().values()]
        scan = getattr(lens, "scan_directions", None), getattr(lens, "scan_scale", None)
        return None if None in parts else (type(lens), *scan, *parts)
    own = {name: value for name, value in vars(lens).items() if name not in MODULE_ATTRIBUTES}
    if lens.has_other_state or not all(map(is_plain, own.values())):
        return None
    return type(lens), lens.training, repr(own), repr([each for each in _constants(type(lens)) if is_plain(each)])


def is_ours(definition: type | FunctionType) -> bool:
    return str(definition.__module__).startswith(("torchlens.", "torch.", "builtins"))


def _constants(cls: type) -> Iterator[object]:
    """Yield the attributes of a user's class, and the global and enclosed variables that its functions read."""
    waiting = [value for base in cls.__mro__ if not is_ours(base) for value in vars(base).values()]
    seen = set()
    for value in waiting:
        yield value
        if isinstance(value, FunctionType) and value not in seen and not is_ours(value):
            seen.add(value)
            yield hash(value.__code__)
            waiting += [value.__globals__.get(name) for name in _names(value.__code__)]
            waiting += [cell.cell_contents for cell in value.__closure__ or ()]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def is_plain(value: object) -> bool:
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    return all(map(is_plain, value)) if isinstance(value, (list, tuple)) else isinstance(value, _PLAIN)
