"""Keeping paths and names as text, through Hydra's grammar and OmegaConf's interpolation."""

import os
import re
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, open_dict

# These settings hold one path, and those hold paths or cameras' names: alone, in a list, by camera, or as a sweep.
_ONE_PATH = ("out", "resume")
_PATHS_OR_NAMES = ("initial", "intrinsics", "world", "data.path", "camera", "cameras", "first")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_SWEEP_FUNCTION = re.compile(r"(choice|range|interval|glob|sort|shuffle|tag)\(.*\)")
_INDEX = re.compile(r"-?(0|[1-9][0-9]*)")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# Hydra has no quotes for the keys of a mapping, so a camera's name that it would misread travels as its bytes in hex.
_PLAIN_KEY = re.compile(rf"[A-Za-z_][A-Za-z0-9_]*|{_INDEX.pattern}")
_CODED_KEY = re.compile(r"%hex((?:[0-9a-f]{2})+)")


def literal(value: Any) -> Any:
    """Return text, or a list or a mapping with text in it, escaped so that OmegaConf interpolates nothing."""
    if isinstance(value, dict):
        return {key: literal(each) for key, each in value.items()}
    if isinstance(value, list):
        return [literal(each) for each in value]
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + "\\${", value) if isinstance(value, str) else value


def interpolates(text: str) -> bool:
    return bool(re.search(r"(?<!\\)(\\\\)*\$\{", text))


def quoted(text: str) -> str:
    """Return the text as one literal string in Hydra's grammar."""
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), literal(text))
    return f"'{escaped}'"


def _items(text: str) -> Iterator[str]:
    """Split text at the commas that are outside brackets, and outside an item in quotes."""
    depth = start = 0
    for match in re.finditer(rf"(?:^|(?<=[,:\[ ]))(?:{_QUOTED})(?= *(?:$|[,\]}}]))|[][(){{}},]", text):
        depth += (match[0] in "[({") - (match[0] in "])}")
        if match[0] == "," and depth <= 0:
            yield text[start : match.start()].strip()
            start = match.end()
    yield text[start:].strip()


def _mapping(text: str, has_text: bool) -> str:
    entries = []
    for item in filter(None, _items(text[1:-1])):
        key, colon, value = (part.strip() for part in item.partition(":"))
        key = key[1:-1] if re.fullmatch(_QUOTED, key) else key
        key = key if _PLAIN_KEY.fullmatch(key) else f"%hex{os.fsencode(key).hex()}"
        entries.append(key + colon + (_text(value, _NUMBER) if has_text else value))
    return "{" + ",".join(entries) + "}"


def _text(value: str, numbers: re.Pattern[str]) -> str:
    """Return one value with quotes around its text. What ``numbers`` matches stays a number."""
    if value in ("", "null") or re.fullmatch(_QUOTED, value) or numbers.fullmatch(value):
        return value
    if not os.path.exists(value):
        if value[0] + value[-1] == "{}":
            return _mapping(value, has_text=True)
        if value[0] + value[-1] == "[]":
            items = list(_items(value[1:-1]))
            is_pose = len(items) == 6 and all(map(_NUMBER.fullmatch, items))
            return "[" + ",".join(_text(each, _NUMBER if is_pose else numbers) for each in items) + "]"
    return quoted(os.path.expanduser(value))


def as_override(setting: str) -> str:
    """Return a typed setting as Hydra needs it. Whatever the user has put in quotes is left to Hydra."""
    key, equals, value = setting.partition("=")
    name = key.lstrip("+")
    if not value or value == "null" or re.fullmatch(_QUOTED, value):
        return setting
    if name in _ONE_PATH:
        return f"{key}={quoted(os.path.expanduser(value))}"
    if name in _PATHS_OR_NAMES or name.partition(".")[0] in _PATHS_OR_NAMES:
        if os.path.exists(value) or not _SWEEP_FUNCTION.fullmatch(value):
            choices = [value] if os.path.exists(value) else _items(value)
            value = ",".join(_text(each, _NUMBER if name.startswith("initial.") else _INDEX) for each in choices)
    elif value[0] + value[-1] == "{}" and "." not in name:
        value = ",".join(_mapping(each, False) if each[:1] + each[-1:] == "{}" else each for each in _items(value))
    return key + equals + value


def with_names(text: str) -> str:
    """Return the text with the cameras' names that ``as_override`` has coded."""
    return _CODED_KEY.sub(lambda match: os.fsdecode(bytes.fromhex(match[1])), text)


def restore_names(node: DictConfig) -> None:
    """Give the keys that ``as_override`` has coded their names again."""
    for key, child in node.items_ex(resolve=False):
        if isinstance(child, DictConfig) and any(_CODED_KEY.fullmatch(str(each)) for each in child):
            renamed = {with_names(str(name)): each for name, each in child.items_ex(resolve=False)}
            with open_dict(node):
                node[key] = renamed
