"""Parsing JSON, YAML, XML and Python literals as data only, within the limits."""

import ast
import itertools
import json
import re
import tomllib
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from torchlens import limits
from torchlens.errors import CalibrationError
from torchlens.formats.values import shown

_STRINGS_AND_BRACKETS = re.compile(r""""[^"\\\n]*+(?:\\.[^"\\\n]*+)*+"?|'[^'\n]*+'?|#.*|([\[{(])|([\]})])""")
_STRINGS_AND_COMMENTS = re.compile(r"""("[^"\\\n]*+(?:\\.[^"\\\n]*+)*+"?)|//.*|/\*[\s\S]*?(?:\*/|\Z)""")
_PYTHON_KEY = re.compile(r"""'\w+'\s*:|"imagersize"\s*:""")
# OpenCV lets a value follow its key with no space.
_TIGHT_KEY = re.compile(r"(?m)^([ \t]*+[A-Za-z_][\w.-]*+):(?=\S)")


def _too_deep() -> CalibrationError:
    return CalibrationError(f"It is nested more than {limits.NESTING} levels deep, which no camera file is.")


def _check_brackets(text: str) -> None:
    depth = 0
    for match in _STRINGS_AND_BRACKETS.finditer(text):
        depth += bool(match[1]) - bool(match[2])
        if depth > limits.NESTING:
            raise _too_deep()


def check_size(text: str, limit: int, kind: str) -> None:
    if len(text) > limit:
        raise CalibrationError(f"It is larger than the limit of {limit // 2**20} MiB for {kind}.")


def _check_marks(text: str, marks: str, limit: int) -> None:
    """Count the separators, of which each value needs one, to bound the memory before anything is parsed."""
    if sum(map(text.count, marks)) > limit:
        raise CalibrationError(f"It has more than the limit of {limit:,} values, which no camera file needs.")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping and mapping[key] != value:
            raise CalibrationError(f"The key {shown(key)} is given twice.")
        mapping[key] = value
    return mapping


def parse_braces(text: str) -> Any:
    """JSON, with the comments that OpenCV writes, or else a Python literal such as mrcal writes."""
    _check_marks(text, ",:[{", limits.JSON_MARKS)
    _check_brackets(text)
    is_small = len(text) <= limits.YAML_FILE_BYTES
    try:
        if is_small and ("//" in text or "/*" in text):
            return json.loads(_STRINGS_AND_COMMENTS.sub(_without_comment, text), object_pairs_hook=_unique)
        return json.loads(text, object_pairs_hook=_unique if is_small else None)
    except CalibrationError:
        raise
    except ValueError as error:
        if not _PYTHON_KEY.search(text):
            raise CalibrationError(f"It is not valid JSON: {error}.") from error
    return _parse_literal(text)


def _without_comment(match: re.Match[str]) -> str:
    return match[1] or "\n" * match[0].count("\n")


def _parse_literal(text: str) -> Any:
    # mrcal appends its whole solve as one long string, which is of no use here.
    text = re.sub(r"b'[^'\n]{200,}+'", "''", text)
    check_size(text, limits.LITERAL_BYTES, "a Python literal")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(text.strip())
    except SyntaxError as error:
        raise CalibrationError(f"Line {error.lineno} is not valid: {error.msg}.") from error
    except (ValueError, TypeError, MemoryError, RecursionError) as error:
        raise CalibrationError("It holds something other than plain numbers, strings and lists.") from error


class _YamlValues:
    """Builds values from the parser's events. PyYAML's own tree of nodes takes ten times the memory."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.count = 0
        self.anchors: dict[str, tuple[Any, int]] = {}

    def value(self, event: Any, depth: int = 0) -> Any:
        kind = type(event).__name__
        before = self.count
        if depth > limits.NESTING:
            raise _too_deep()
        if kind == "AliasEvent":
            if event.anchor not in self.anchors:
                raise CalibrationError(f"The alias at line {event.start_mark.line + 1} refers to nothing.")
            value, size = self.anchors[event.anchor]
            self._add(size)  # A few lines of aliases can stand for billions of values.
            return value
        self._add(1)
        if kind == "ScalarEvent":
            value = event.value
        else:
            inside = itertools.takewhile(lambda each: not type(each).__name__.endswith("EndEvent"), self.events)
            value = [self.value(each, depth + 1) for each in inside]
            if kind == "MappingStartEvent":
                value = self._mapping(value[::2], value[1::2], event.start_mark.line + 1)
        if event.anchor is not None:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def _add(self, count: int) -> None:
        self.count += count
        if self.count > limits.YAML_VALUES:
            raise CalibrationError(f"It expands to more than the limit of {limits.YAML_VALUES:,} values.")

    @staticmethod
    def _mapping(keys: list[Any], values: list[Any], line: int) -> dict[str, Any]:
        if not all(isinstance(key, str) for key in keys):
            raise CalibrationError(f"It is no camera file: a key in the block at line {line} is not a name.")
        mapping = dict(zip(keys, values))
        if len(mapping) < len(keys):
            twice = Counter(keys).most_common(1)[0][0]
            raise CalibrationError(f"The key {shown(twice)} is given twice in the block at line {line}.")
        merged = mapping.pop("<<", [])
        for inherited in merged if isinstance(merged, list) else [merged]:
            mapping = inherited | mapping if isinstance(inherited, dict) else mapping
        return mapping


def parse_yaml(text: str) -> Any:
    """Every scalar comes back as a string, and tags are ignored, so nothing can be constructed."""
    import yaml

    check_size(text, limits.YAML_FILE_BYTES, "YAML")
    # OpenCV's "%YAML:1.0" is not YAML. A comment in its place keeps the line numbers.
    text, is_opencvs = re.subn(r"(?m)^[ \t]*+%YAML[: ]", "#", text)
    if is_opencvs:
        text = _TIGHT_KEY.sub(r"\1: ", text)
    # A comment in an unknown code page can decode to control characters, which YAML forbids.
    text = re.sub("[\x80-\x9f]", "?", text)
    try:
        events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        builder = _YamlValues(events)
        documents = [value for each in events if isinstance(each, yaml.NodeEvent) and (value := builder.value(each))]
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise CalibrationError(
            f"It is no camera file: as YAML, it fails{where} ({getattr(error, 'problem', 'bad characters')})."
        ) from error
    if len(documents) > 1:
        raise CalibrationError(f"It holds {len(documents)} YAML documents. Keep the one that is wanted.")
    return documents[0] if documents else None


def parse_xml(text: str) -> Element:
    from defusedxml import DefusedXmlException, ElementTree

    _check_marks(text, "<=", limits.XML_MARKS)
    # The text is already decoded, so a declared encoding no longer applies.
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)
    try:
        root: Element = ElementTree.fromstring(text, forbid_dtd=True)
    except DefusedXmlException as error:
        raise CalibrationError("It has a DTD or entities, which no camera file needs.") from error
    except (ParseError, UnicodeError) as error:
        raise CalibrationError(f"It is not valid XML: {error}.") from error
    level = [root]
    for _ in range(limits.NESTING):
        level = [child for element in level for child in element]
    if level:
        raise _too_deep()
    return root


def parse_toml(text: str) -> dict[str, Any]:
    check_size(text, limits.LITERAL_BYTES, "a TOML file")
    _check_brackets(text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise CalibrationError(f"It is not valid TOML: {error}.") from error
