"""Which existing files ``save_camera`` and ``save_rig`` may replace: those that hold no more than they write."""

import re
from collections.abc import Mapping
from pathlib import Path

from torchlens import limits
from torchlens.errors import CalibrationError, counted
from torchlens.files import read_bytes
from torchlens.formats.cameras import native, nerfstudio
from torchlens.formats.cameras.recognition import parse_file

# The frames of a rig that is written as a scene are named after its cameras, and end in this.
RIG_IMAGE = "/0001.png"
# COLMAP writes a model with no cameras as comments alone, or as a count of zero.
_IS_BLANK = re.compile(rb"(# (Camera list|  CAMERA_ID|Number of cameras)[^\n]*\n)*\s*|\0{8}")


def _surplus(path: Path, cameras: int) -> str | None:
    """Return what the file holds beyond that many cameras, or None."""
    try:
        if _IS_BLANK.fullmatch(read_bytes(path, limits.CAMERA_FILE_BYTES)):
            return None
        parsed = parse_file(path)
        count = len(set(parsed.cameras().values()))
    except CalibrationError:
        return "something that is not a camera"
    if parsed.read is nerfstudio.read and (frames := parsed.document.get("frames")):
        is_rig = cameras > 1 and all(str(frame.get("file_path")).endswith(RIG_IMAGE) for frame in frames)
        if not is_rig:
            return (
                f"a scene of {counted(len(frames), 'frame')}, whose cameras tl.load_scene and tl.save_scene can change"
            )
    if parsed.read is native.read and "poses" in parsed.document:
        return "a whole calibration, with its poses and its uncertainty"
    return counted(count, "camera") if count > cameras else None


def require_replaceable(folder: Path, files: Mapping[str, str | bytes], cameras: int = 1) -> None:
    """Raise an error if writing the files of that many cameras would lose anything else."""
    for name, content in files.items():
        path = folder / name
        if not path.is_file() or not path.stat().st_size:
            continue
        if len(files) <= 2 and path.name != "rig_config.json":
            surplus = _surplus(path, cameras)
        else:  # Of a COLMAP model, only the points tell a reconstruction from a rig, which has none.
            surplus = "a reconstruction" if path.stem == "points3D" and path.stat().st_size > len(content) else None
        if surplus:
            raise CalibrationError(f"{path} holds {surplus}. Choose another name, or add overwrite=True to replace it.")
