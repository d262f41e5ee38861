"""Reading the lens model from an OpenCV-style file, under the many names that programs use."""

import re
from collections.abc import Mapping
from typing import Any

from torchlens.errors import CalibrationError
from torchlens.formats.cameras.unknown_keys import names_a_model, not_understood, plain
from torchlens.formats.hints import Hints
from torchlens.formats.values import maybe_numbers, shown

PERSPECTIVE, FISHEYE, MEI = "perspective", "fisheye", "omnidir"
_NAMES = {
    PERSPECTIVE: re.compile(
        r"(pinhole)?(plumbbob|rational(polynomial)?|radtan[458]?|radial(tangential)?|brown(conrady)?)"
        r"|(lensmodel|full)?opencv(4|5|8|12|14)?|perspective|standard|none"
    ),
    FISHEYE: re.compile(r"(opencv|cv2?|pinhole)?(fisheye|equi(distant)?)|kannalabrandt[48]?|kb[48]?"),
    MEI: re.compile(r"(opencv)?omni(dir(ectional)?)?|mei|unified"),
}
SWITCHES = ("fisheyemodel", "fisheye", "isfisheye", "usefisheye", "usefisheyemodel")
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def _switch(key: Any, value: Any) -> bool:
    if isinstance(value, str) and value[:10].lower() in _TRUTH:
        return _TRUTH[value.lower()]
    found = [value] if isinstance(value, bool) else maybe_numbers(value)
    if found not in ([0], [1]):
        raise not_understood(key, value)
    return bool(found[0])


def stated_lens(entry: Mapping[Any, Any], hints: Hints) -> tuple[str | None, list[Any]]:
    """The kind of lens, if the file states one, and the keys that were read for it."""
    allowed = dict[Any, set[str]]()
    keys = []
    for key, value in entry.items():
        is_loose = plain(key) in ("type", "lens") and isinstance(value, str)  # These may as well name a product.
        if plain(key) in SWITCHES:
            allowed[key] = {FISHEYE} if _switch(key, value) else {PERSPECTIVE, MEI}
        elif not (is_loose or names_a_model(key, value)):
            continue
        elif kinds := {kind for kind, pattern in _NAMES.items() if pattern.fullmatch(plain(value))}:
            allowed[key] = kinds
        elif plain(value) == "pinhole":  # Kalibr calls a fisheye's camera that too.
            allowed |= {key: {PERSPECTIVE}} if "dist" in plain(key) else {}
        elif is_loose:
            if hints.fisheye is None:
                raise CalibrationError(
                    f"Its {key} is {shown(value)}, which may name a lens with another formula. If the coefficients are "
                    "OpenCV's, add fisheye=false, or fisheye=true for those of cv2.fisheye."
                )
        else:
            raise CalibrationError(
                f"Its {key} is {shown(value)}, which is no model that is read from such a file. Those are OpenCV's own "
                "(plumb_bob, rational_polynomial), its fisheye (equidistant, kb4) and its omnidir."
            )
        keys.append(key)
    if not allowed:
        return None, keys
    possible = [kind for kind in _NAMES if all(kind in kinds for kinds in allowed.values())]
    if not possible:
        raise CalibrationError(f"Its {' and its '.join(map(str, allowed))} name different models.")
    return possible[0], keys
