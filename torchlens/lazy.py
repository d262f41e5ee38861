"""Public names that are imported when they are first used, because their modules take seconds to load."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_names(package: str, modules: Mapping[str, str]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__getattr__`` and ``__dir__``, so that ``dir()`` and ``help()`` show the lazy names too.

    ``modules`` gives, for each submodule, the names that it provides. A submodule with no names is itself the value.
    """
    homes = {name: module for module, names in modules.items() for name in names.split() or [module]}

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{homes[name]}")
        value = getattr(module, name) if modules[homes[name]] else module
        setattr(sys.modules[package], name, value)
        return value

    return get, lambda: sorted(sys.modules[package].__all__)
