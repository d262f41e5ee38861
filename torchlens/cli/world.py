"""The settings of a rig's unit and world frame."""

from omegaconf import DictConfig

from torchlens.calibration import RigCalibration
from torchlens.cli import settings
from torchlens.data.targets import Target
from torchlens.errors import CalibrationError
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import checked_unit


def check_world_settings(config: DictConfig) -> None:
    """Find mistakes before the calibration has taken its time."""
    checked_unit(config.unit)
    world = settings.plain(config.world)
    if settings.number(config, "z_up", bool) and world is None:
        raise CalibrationError("z_up needs world=, such as an image of the target on the floor.")
    if isinstance(world, list) and not (len(world) == 6 and all(isinstance(each, int | float) for each in world)):
        raise CalibrationError(
            "As a list, world is a rotation vector and a translation. Give images by camera: {a:a.png}."
        )


def in_world(result: RigCalibration, target: Target | None, config: DictConfig) -> RigCalibration:
    """Return the result as the settings place it."""
    result.rig.unit = config.unit or result.rig.unit
    world = settings.plain(config.world)
    if world is None:
        return result
    view = Poses([world[:3]], [world[3:]]) if isinstance(world, list) else world
    return result.in_world(view, result.target or target, z_up=config.z_up)
