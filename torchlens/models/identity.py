"""What defines a lens besides its coefficients. Scans and kernels are kept by it."""

from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

from torch import nn

from torchlens.models.holding import MODULE_ATTRIBUTES

_PLAIN = (bool, int, float, str, type(None))
_DEFINITIONS = (type, FunctionType, BuiltinFunctionType, ModuleType, property, staticmethod, classmethod)


def identity(lens: Any, strict: bool = False) -> tuple[Any, ...] | None:
    """Return a key for a distortion or a projection, or None if it may depend on more than can be seen.

    A kernel holds every number that its formula read. So with ``strict``, a lens that reads an outside object, such as
    a configuration, has no key either.
    """
    if is_ours(type(lens)):
        options = lens.options().values()
        parts = [identity(each, strict) if isinstance(each, nn.Module) else repr(each) for each in options]
        scan = getattr(lens, "scan_directions", None), getattr(lens, "scan_scale", None)
        return None if None in parts else (type(lens), *scan, *parts)
    own = {name: value for name, value in vars(lens).items() if name not in MODULE_ATTRIBUTES}
    if lens.has_other_state or not all(map(is_plain, own.values())):
        return None
    constants = list(_constants(type(lens)))
    if strict and not all(is_plain(each) or isinstance(each, _DEFINITIONS) for each in constants):
        return None
    return type(lens), lens.training, repr(own), repr(list(filter(is_plain, constants)))


def is_ours(definition: type | FunctionType) -> bool:
    return str(definition.__module__).startswith(("torchlens.", "torch.", "builtins"))


def _constants(cls: type) -> Iterator[object]:
    """Yield the attributes of a user's class, and the global and enclosed variables that its functions read."""
    attributes = (each for base in cls.__mro__ if not is_ours(base) for each in vars(base).items())
    waiting = [value for name, value in attributes if not name.startswith("__") or isinstance(value, FunctionType)]
    seen = set()
    for value in waiting:
        yield value
        if isinstance(value, FunctionType) and value not in seen and not is_ours(value):
            seen.add(value)
            yield hash(value.__code__)
            names = list(_names(value.__code__))
            read = [*map(value.__globals__.get, names), *(cell.cell_contents for cell in value.__closure__ or ())]
            modules = (vars(each) for each in read if isinstance(each, ModuleType))
            waiting += [*read, *filter(is_plain, (module.get(name) for module in modules for name in names))]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def is_plain(value: object) -> bool:
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    return all(map(is_plain, value)) if isinstance(value, (list, tuple)) else isinstance(value, _PLAIN)
