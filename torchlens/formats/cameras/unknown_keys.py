"""Checking the keys that a reader does not use.

A key that is named like a lens parameter is an error, and a number of unknown meaning causes a warning. A key is
ignored if it is known to be about something else, or if its value is zero, false or empty.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

from torchlens.errors import CalibrationError, listed
from torchlens.formats.hints import Hints
from torchlens.formats.values import maybe_numbers, shown

# With one of these words a key is about how the lens was found or is used, as in dist_coeffs_std_dev or fix_k3.
_ABOUT_THE_LENS = re.compile(
    r"""(err|error|std|stddev|deviation|variance|covariance|uncertainty|flag|fix|fixed|estimate|assume|count|num|number
    |min|max|new|optimal|rect|rectified|rectification|undistort|undistorted|map[xy]?|mask|path|file|topic)s?""",
    re.VERBOSE,
)
# With one of these, a number is of the calibration, the target, a pose or the device.
_ELSEWHERE = re.compile(
    r"""(rms|rmse|mre|reproj|reprojection|reprojected|residual|ret|retval|success|valid|quality|score|iteration
    |aspect|aspectratio|time|timestamp|timeshift|stamp|date|delay|fps|rate|hz|frequency|n?frame|view|images|nr
    |id|idx|index|seq|serial|version|name|comment|note|unit|overlap|newcameramtx|roi|flip
    |board|pattern|square|marker|checkerboard|chessboard|charuco|aruco|grid|target|corner|points|objpoint|imgpoint
    |rvec|tvec|rotation|translation|extrinsic|pose|position|baseline|transform|imu|aabb
    |device|phone|sensor|exposure|gain|sharpness|[hvd]?fov|aperture|mm)s?""",
    re.VERBOSE,
)
_HARMLESS_NAMES = {"r", "t", "scalexy", "shiftxy"}
_OF_A_LENS = re.compile(
    r"""(dist|distort|distortion|coef|coeff|coefficient|poly|polynomial|taylor|radial|tangential|prism|tilt|skew|affine
    |stretch|mirror|binning|xi|omega|tau|omni|omnidir|latlong|equirectangular|ftheta|orthographic)s?""",
    re.VERBOSE,
)
_COEFFICIENT = re.compile(r"(?:[kpsbd]|s[xy]|tau)\d{1,2}|tau[xy]")
_NAMES_A_MODEL = re.compile(r".*model.*|(?:camera|cam|lens|distortion|dist|projection)type|projection|distortion")
# Switches of calibrateCamera, whose effect is in the coefficients already.
_FLAG = re.compile(r"(cv)?(calib)?(use|zero)?(rational|tangent(ial)?|thinprism|tilted)(model|dist(ortion)?)?")
_NOTHING = ("", "false", "no", "off", "none", "null", "~", "pinhole")
# As many numbers as these are a rotation, a projection matrix or a pose.
_MATRIX_SIZES = (9, 12, 16)
_LONGEST_LENS = 20


def plain(key: Any) -> str:
    """Return a key in lower case and without punctuation, since programs differ in both."""
    return re.sub(r"[^a-z0-9]", "", str(key)[:100].lower())


def _words(key: Any) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(key)[:100])]


def _is_on(value: Any) -> bool:
    return value in (1, "1", "true", "True", "yes")


def names_a_model(key: Any, value: Any) -> bool:
    is_name = isinstance(value, str) and maybe_numbers(value) is None and not _is_on(value)
    is_a_device = not {"device", "phone", "sensor", "path", "file"}.isdisjoint(_words(key))
    return is_name and not is_a_device and bool(_NAMES_A_MODEL.fullmatch(plain(key)))


def _is_nothing(value: Any) -> bool:
    if not value or (isinstance(value, str) and value[:10].lower() in _NOTHING):
        return True
    found = maybe_numbers(value)
    return found is not None and not any(found)


def not_understood(key: Any, value: Any) -> CalibrationError:
    return CalibrationError(
        f"It has {str(key)[:60]}: {shown(value)}, which could change the projection and is not understood there."
    )


def check_unknown_keys(entry: Mapping[Any, Any], used: Collection[str], hints: Hints | None) -> None:
    """Check a block that may hold anything. Without ``hints``, unknown numbers cause no warning."""
    known = {plain(key) for key in used} | _HARMLESS_NAMES
    unknown = []
    for key, value in entry.items():
        if plain(key) in known or _is_nothing(value) or (_FLAG.fullmatch(plain(key)) and _is_on(value)):
            continue
        if names_a_model(key, value):
            raise not_understood(key, value)
        words = _words(key)
        found = maybe_numbers(value)
        if any(map(_ABOUT_THE_LENS.fullmatch, words)):
            continue
        is_matrix = found is not None and len(found) in _MATRIX_SIZES
        is_a_switch = "model" in words and (found is not None or _is_on(value)) and "device" not in words
        is_of_a_lens = is_a_switch or any(map(_OF_A_LENS.fullmatch, words)) or "fisheye" in plain(key)
        if is_of_a_lens or (_COEFFICIENT.fullmatch(plain(key)) and not is_matrix):
            raise not_understood(key, value)
        could_be_a_lens = found is not None and not is_matrix and len(found) <= _LONGEST_LENS
        if could_be_a_lens and not any(map(_ELSEWHERE.fullmatch, words)):
            unknown.append(str(key)[:60])
    if unknown and hints is not None:
        hints.warn_unused(
            f"Not used, as their meaning is unknown: {listed(unknown)}. If one is a part of the lens, this camera is "
            "wrong."
        )


def refuse_unknown_keys(block: Mapping[Any, Any], used: Collection[str]) -> None:
    """Check a block that should hold only lens parameters, so that any unknown key is an error."""
    for key, value in block.items():
        if key not in used and not _is_nothing(value):
            raise not_understood(key, value)
