"""Which views of different cameras are of one instant, by their names."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath

from torchlens.detection import is_image
from torchlens.errors import CalibrationError, listed, unknown

MATCHES = ("name", "number", "order")
# For each camera, each view's instant.
Instants = Mapping[str, Mapping[str, str]]
Match = str | Instants | None


def _stem(name: str) -> str:
    path = PurePath(name)
    return name.removesuffix(path.suffix) if is_image(path) else name


def _by_name(names: Sequence[str]) -> list[str]:
    stems = [_stem(name) for name in names]
    return stems if len(set(stems)) == len(stems) else list(names)


def _by_number(names: Sequence[str]) -> list[str]:
    """The last number in each name, not counting those that all have in common, such as the camera's own."""
    numbers = [[digits.lstrip("0") or "0" for digits in re.findall(r"\d+", _stem(name))][::-1] for name in names]
    numbered = [each for each in numbers if each]
    varying = [place for place, column in enumerate(zip(*numbered)) if len(set(column)) > 1] or [0]
    for places in (varying[:1], varying[::-1]):
        keys = ["-".join(own[place] for place in places) if own else _stem(name) for name, own in zip(names, numbers)]
        if len(set(keys)) == len(keys):
            return keys
    return list(names)


def _shared(keys: Mapping[str, Iterable[str]]) -> int:
    return sum(count - 1 for count in Counter(key for own in keys.values() for key in own).values())


def instants(names: Mapping[str, Sequence[str]], match: Match) -> Instants:
    """``names`` are each camera's views. With no ``match``, names decide, unless numbers pair more views."""
    for camera, own in names.items():
        if twice := [name for name, count in Counter(own).items() if count > 1]:
            raise CalibrationError(f"Camera {camera} has several views named {listed(twice)}. Give each its own name.")
    if isinstance(match, Mapping):
        return _given(names, match)
    if match is not None and match not in MATCHES:
        raise unknown("match", match, MATCHES)
    if match == "order":
        if len({len(own) for own in names.values()}) > 1:
            counts = listed(f"{camera} has {len(own)}" for camera, own in names.items())
            raise CalibrationError(f"To match views by order, every camera needs as many, but {counts}.")
        keys = dict.fromkeys(names, _by_name(next(iter(names.values()))))
    else:
        ways = {"name": _by_name, "number": _by_number}
        tried = [{camera: ways[way](own) for camera, own in names.items()} for way in ([match] if match else ways)]
        keys = max(tried, key=_shared)
    return {camera: dict(zip(own, keys[camera])) for camera, own in names.items()}


def _given(names: Mapping[str, Sequence[str]], match: Instants) -> Instants:
    found = {
        camera: {name: str(match.get(camera, {}).get(name, name)) for name in own} for camera, own in names.items()
    }
    for camera, own in found.items():
        if len(set(own.values())) < len(own):
            raise CalibrationError(f"match gives camera {camera} several views of one instant.")
    return found


def linked_groups(seen: Mapping[str, Iterable[object]]) -> list[list[str]]:
    """The cameras in groups that share instants, directly or through others. The first camera's group is first."""
    left, groups = {camera: set(own) for camera, own in seen.items()}, []
    while left:
        first = next(iter(left))
        group, reached = [first], left.pop(first)
        while joining := [camera for camera, own in left.items() if not reached.isdisjoint(own)]:
            group += joining
            reached = reached.union(*map(left.pop, joining))
        groups.append(group)
    return groups


def require_links(found: Instants) -> None:
    groups = linked_groups({camera: own.values() for camera, own in found.items()})
    if len(groups) == 1:
        return
    ours, theirs = groups[0], [camera for group in groups[1:] for camera in group]
    examples = ", and ".join(f"{c}'s are named {listed(found[c], 2)}" for c in (ours[0], theirs[0]))
    raise CalibrationError(
        f"Nothing links {listed(theirs)} to {listed(ours)}: at no instant do both have a usable view of the target. "
        f"Views are matched by name, or else by the last number in it; {examples}. If they belong together in order, "
        "add match=order. Otherwise add instants in which cameras of both groups see the target."
    )
