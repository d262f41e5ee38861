"""Files that are recognised but not read. Each error says what the file is and what to do instead."""

import re
from pathlib import Path
from typing import Any

from torchlens.errors import CalibrationError

# Protocols 2 to 5 state their number. The first two begin with a dict, a list, a tuple or one of NumPy's arrays.
_PICKLE = re.compile(
    rb"\x80[\x02-\x05]|\([dl]p[01]\r?\n|[}\]]q[\x00\x01]|\(?(?:F[\d.e-]+\r?\n|G.{8})?cnumpy", re.DOTALL
)
_OCAMCALIB = (
    "It holds Scaramuzza's model, as in OCamCalib and MATLAB's fisheyeIntrinsics, which is not read. "
    "Calibrate from the photographs instead."
)
_OCAMCALIB_KEYS = {"MappingCoefficients", "taylor_coefficient", "poly_parameters", "inv_poly_parameters"}


def pickled(loading: str) -> CalibrationError:
    return CalibrationError(
        "It is a pickle, which can run code and so is never opened. If you trust it, this Python makes an .npz of "
        f"it: import numpy, pickle; d = {loading}; numpy.savez('camera.npz', **d) if isinstance(d, dict) else "
        "numpy.savez('camera.npz', *d)"
    )


def torch_file() -> CalibrationError:
    return CalibrationError(
        "It is PyTorch's own file, a pickle, which is never opened here. For a checkpoint of ours, use "
        "tl.training.camera_from_checkpoint."
    )


def is_tar(content: bytes) -> bool:
    return content[257:262] == b"ustar"


def refuse_bytes(content: bytes, path: Path) -> None:
    if _PICKLE.match(content):
        raise pickled(f"pickle.load(open({str(path)!r}, 'rb'), encoding='latin1')")
    if content.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        raise CalibrationError(
            "It is a MATLAB .mat file, which is not read. Its JSON is: in MATLAB, "
            "writelines(jsonencode(toStruct(cameraParams)), 'camera.json')."
        )
    if is_tar(content):
        raise CalibrationError("It is a tar archive. Unpack it, and give the camera's own file, such as ost.yaml.")


def refuse_text(text: str) -> None:
    head = text[:4096]
    if "<lensdatabase" in head:
        raise CalibrationError(
            "It is a lensfun database, which is not read: it holds corrections for kinds of lens, and no camera."
        )
    if re.search(r"(?i)#\s*polynomial coefficients for the (direct|inverse) mapping", head):
        raise CalibrationError(_OCAMCALIB)


def refuse_keys(document: dict[Any, Any]) -> None:
    inner = document.get("Intrinsics")
    if _OCAMCALIB_KEYS & {*document, *(inner if isinstance(inner, dict) else ())}:
        raise CalibrationError(_OCAMCALIB)
    if "cam0_calib" in document:
        raise CalibrationError(
            "It is VINS-Fusion's settings, which hold no camera. Give the file that its cam0_calib names."
        )
