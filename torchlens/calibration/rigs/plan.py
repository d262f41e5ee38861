"""What is to be calibrated, for a rig: a plan for each camera, and which of their views belong together."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torchlens.calibration.plan import Plan
from torchlens.calibration.rigs import matching
from torchlens.calibration.setup import ModelLike, check_choices
from torchlens.data.observations import Observations, widened
from torchlens.errors import CalibrationError, counted, unknown
from torchlens.files import blaming
from torchlens.geometry.camera import Camera
from torchlens.geometry.rig import Rig

# These are about the target or the fit as a whole. Every other option may differ between cameras.
COMMON = ("robust", "target_warp")
# A pose fits a smaller scrap of a target almost whatever its errors, and in a rig those would pull on other cameras.
LEAST_POINTS = 6


class Choices(NamedTuple):
    """One camera's arguments of ``calibrate``."""

    model: ModelLike
    options: dict[str, Any]


def about(camera: str) -> AbstractContextManager[None]:
    """Put the camera's name before the message of any error."""
    return blaming(f"Camera {camera}")


def camera_names(views: Any) -> list[str]:
    if not isinstance(views, Mapping):
        raise CalibrationError(
            f"A rig's views are a dict by camera name, not {type(views).__name__}. See tl.load_rig_observations."
        )
    if len({str(name) for name in views}) < max(len(views), 2):
        raise CalibrationError(
            f"A rig needs two or more cameras with different names, but has {counted(len(views), 'camera')}. "
            "One camera takes calibrate."
        )
    return [str(name) for name in views]


def one_width(views: Mapping[str, Observations]) -> dict[str, Observations]:
    """Padded to the same number of points a view, and without their graph."""
    for name, own in views.items():
        if not isinstance(own, Observations):
            raise CalibrationError(f"Camera {name}: expected Observations, got {type(own).__name__}.")
    if len({own.seen.device for own in views.values()}) > 1:
        raise CalibrationError("The cameras' observations are on different devices. Move them with .to(device).")
    width = max(own.seen.shape[1] for own in views.values())
    return {str(name): widened(own.detach(), width) for name, own in views.items()}


def _is_by_camera(option: str, value: Any, cameras: list[str]) -> bool:
    if not isinstance(value, Mapping):
        return False
    is_of_cameras = any(isinstance(each, Camera | Mapping) or str(key) in cameras for key, each in value.items())
    return option != "initial" or is_of_cameras


def choices_by_camera(cameras: list[str], model: Any, options: Mapping[str, Any]) -> dict[str, Choices]:
    """An option is for every camera, or is a dict by camera, in which those left out get the default."""
    given: dict[str, dict[str, Any]] = {camera: {} for camera in cameras}
    for option, value in {"model": model, **options}.items():
        if isinstance(value, Rig):
            value = dict(zip(value.names, value.cameras))
        if not _is_by_camera(option, value, cameras):
            value = dict.fromkeys(cameras, value)
        elif option in COMMON:
            raise CalibrationError(f"{option} is one choice for the whole rig, and cannot differ between cameras.")
        for camera, own in value.items():
            if str(camera) not in given:
                raise unknown(f"camera in {option}:", camera, cameras)
            given[str(camera)][option] = own
    choices = {camera: Choices(own.pop("model", "auto"), own) for camera, own in given.items()}
    for each in choices.values():
        check_choices(*each)
    return choices


@dataclass(frozen=True)
class RigPlan:
    """Steps that learn something return a new plan.

    Attributes:
        given: Each camera's views as they came, padded to one length.
        instants: For each camera, each view's instant.
        order: Once the start is done, the instants in the order of the fit's poses.
        alone: Likewise, each camera's mean squared error when it is fitted alone.
    """

    given: Mapping[str, Observations]
    choices: Mapping[str, Choices]
    plans: Mapping[str, Plan]
    instants: matching.Instants
    order: tuple[str, ...] = ()
    alone: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, views: Mapping[str, Observations], model: Any, match: matching.Match, **options: Any) -> "RigPlan":
        names = camera_names(views)
        choices = choices_by_camera(names, model, options)
        given = one_width(views)
        instants = matching.instants({name: own.names for name, own in given.items()}, match)
        plan = cls(given, choices, {}, instants)
        plan = plan.but(plans={name: plan.fresh(name) for name in names})
        plan.require_links()
        return plan

    def fresh(self, name: str, **changes: Any) -> Plan:
        """One camera's plan, from what the user gave."""
        model, options = self.choices[name]
        with about(name):
            plan = Plan.of(self.given[name], model, **options | changes)
            counts = (plan.observations.weights > 0).sum(1)
            if counts.min() < LEAST_POINTS <= counts.median():
                plan = plan.keeping(counts >= LEAST_POINTS, f"it has fewer than {LEAST_POINTS} points")
                plan.setup.check()
        return plan

    @property
    def names(self) -> list[str]:
        return list(self.plans)

    @property
    def robust(self) -> bool:
        return next(iter(self.plans.values())).setup.options.robust

    def but(self, **changes: Any) -> "RigPlan":
        return replace(self, **changes)

    def used(self) -> dict[str, dict[str, str]]:
        """``instants``, for the views that are still in the plans."""
        plans = self.plans.items()
        return {camera: {view: self.instants[camera][view] for view in own.observations.names} for camera, own in plans}

    def require_links(self) -> None:
        matching.require_links(self.used())
