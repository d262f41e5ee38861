"""The user's choices, checked, and turned into a problem for one model."""

import copy
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchlens.calibration.target_shape import TargetShape
from torchlens.errors import CalibrationError, counted, listed, unknown
from torchlens.geometry.camera import INTRINSICS, Camera
from torchlens.geometry.pupil import Pupil
from torchlens.models.catalog import Model
from torchlens.models.distortion import Distortion, Frame
from torchlens.solver import Layout, Problem, Views

ModelLike = str | Model | Distortion
_CHOICES: dict[str, tuple[tuple[object, ...], str]] = {
    "target_warp": ((True, False, "points", None), "true or false, points, or null to let auto decide"),
    "pupil": ((True, False, None), "true or false, or null to let auto decide"),
}


@functools.cache
def _named(name: str) -> Model:
    """Calibration only reads a model, so one instance of each serves every call."""
    with torch.inference_mode(False), torch.device("cpu"):
        return Model(name)


def as_model(model: ModelLike) -> Model:
    return model if isinstance(model, Model) else _named(model) if isinstance(model, str) else Model(model)


@dataclass(frozen=True)
class Options:
    """The keyword arguments of ``calibrate``."""

    skew: bool = False
    square_pixels: bool = False
    robust: bool = True
    target_warp: bool | str | None = None
    pupil: bool | None = None
    monotonic: bool = False
    fixed: Sequence[str] = ()
    initial: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        model: Model | None,
        size: tuple[int, int],
        fixed: Iterable[str] = (),
        initial: Any = None,
        **switches: Any,
    ) -> "Options":
        for name, value in switches.items():
            if name not in cls.__dataclass_fields__:
                raise unknown("option", name, cls.__dataclass_fields__)
            allowed, words = _CHOICES.get(name, ((True, False), "true or false"))
            if value not in allowed:
                raise CalibrationError(f"{name} must be {words}, not {value!r}.")
        names = INTRINSICS if model is None else (*INTRINSICS, *model.projection.names, *model.distortion.names)
        if switches.get("pupil"):
            names += Pupil.names
        if isinstance(initial, Camera):
            if initial.image_size != size:
                raise CalibrationError(
                    f"The initial camera is for images of {initial.image_size}, not {size}. See Camera.resize."
                )
            initial = comparable_values(initial, model)
        if not isinstance(initial or {}, Mapping):
            raise CalibrationError(f"initial is a Camera, or values by name such as {{'fx': 800}}, not {initial!r}.")
        initial, fixed = dict(initial or {}), [fixed] if isinstance(fixed, str) else list(fixed or ())
        if "intrinsics" in fixed:
            if model is None or "fx" not in initial:
                raise CalibrationError("To hold all the intrinsics, give them: set initial to a camera.")
            whole = (*INTRINSICS, *model.projection.names, *model.distortion.names)
            fixed = [name for name in fixed if name != "intrinsics"] + list(whole)
        if "distortion" in fixed and model is not None:
            fixed = [name for name in fixed if name != "distortion"] + list(model.distortion.names)
        if len(set(names)) < len(names):
            twice = {name for name in names if names.count(name) > 1}
            raise CalibrationError(f"The model has two parameters named {listed(sorted(twice))}. Rename the lens's.")
        for name in (*fixed, *initial):
            if name not in names:
                if model is None:
                    raise CalibrationError(
                        f"With model='auto' only {listed(INTRINSICS)} can be named, not {name!r}. Choose a model."
                    )
                raise unknown(f"parameter of {model.name}", name, names)
        for name, value in initial.items():
            value = value.item() if isinstance(value, Tensor) else value
            if not isinstance(value, Real) or not math.isfinite(value) or (name in ("fx", "fy") and value <= 0):
                raise CalibrationError(f"The initial {name} cannot be {value!r}.")
            initial[name] = float(value)
        for name, other in (("fx", "fy"), ("fy", "fx")):
            if other in initial and (name not in initial or switches.get("square_pixels")):
                initial[name] = initial[other]
            if name in fixed and name not in initial:
                raise CalibrationError(f"A fixed {name} needs a value: give it in initial.")
        return cls(fixed=tuple(fixed), initial=initial, **switches)


def check_choices(model: ModelLike, options: Mapping[str, Any]) -> None:
    """Refuse a misspelt model or option before any slow work. What needs the data is checked with it."""
    if not (isinstance(model, str) and model == "auto"):
        as_model(model)
    Options.of(None, (1, 1), **{name: value for name, value in options.items() if name not in ("fixed", "initial")})


def comparable_values(camera: Camera, model: Model | None) -> dict[str, float]:
    """The values of a camera that mean the same in the model."""
    values = camera.values()
    if model is None or model.projection.kind != camera.projection.kind:
        scale = float(
            camera.projection.axis_scale().detach() / (1 if model is None else model.projection.axis_scale().detach())
        )
        return {name: values[name] * (1 if name[0] == "c" else scale) for name in INTRINSICS}
    shared = []
    if type(camera.distortion) is type(model.distortion):
        # In a family with roles, one name can mean different terms: k4 is a divisor only in OpenCV's.
        theirs, ours = (dict(zip(d.names, getattr(d, "roles", d.names))) for d in (camera.distortion, model.distortion))
        shared = [name for name in ours if theirs.get(name) == ours[name]]
    return {name: values[name] for name in (*INTRINSICS, *model.projection.names, *shared)}


class Prior:
    """A lens's own regulariser, in pixels."""

    def __init__(self, matrix: Tensor, names: Sequence[str], layout: Layout) -> None:
        self.matrix = layout.put(matrix.new_zeros(len(matrix), len(layout.names)), names, matrix)

    def __call__(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self.matrix.to(shared.device)
        return shared @ matrix.T, matrix.expand(len(shared), -1, -1)


@dataclass(frozen=True)
class Setup:
    """One model, to be fitted to given views with given options.

    ``offsets`` asks for the target's own points too. They are added to a finished fit, so no problem here has them.
    """

    model: Model
    views: Views
    image_size: tuple[int, int]
    options: Options
    shape: TargetShape | None = None
    pupil: bool = False
    offsets: bool = False

    @property
    def initial(self) -> Mapping[str, float]:
        return self.options.initial

    @property
    def square(self) -> bool:
        return self.options.square_pixels or "aspect" in self.model.distortion.repeats

    @property
    def is_held(self) -> bool:
        """Whether the whole camera is given."""
        own = {*INTRINSICS, *self.model.projection.names, *self.model.distortion.names}
        return not any(group[0] in own for group in self.free())

    def free(self) -> list[tuple[str, ...]]:
        """The names that are fitted. Those of one group move together."""
        lens, held = self.model.distortion, set(self.options.fixed)
        if lens.focus_coefficient:
            held.add(lens.focus_coefficient)
        if lens.free_form:
            held |= {"cx", "cy"}
        if not self.options.skew or "skew" in lens.repeats:
            held.add("skew")
        names = ["cx", "cy", "skew", *self.model.projection.names, *lens.names]
        if self.shape is not None:
            names += self.shape.names
        if self.pupil:
            names += Pupil.names
        focals: list[tuple[str, ...]] = [("fx", "fy")] if self.square else [("fx",), ("fy",)]
        return [group for group in (*focals, *((name,) for name in names)) if held.isdisjoint(group)]

    def values(self, guesses: Mapping[str, float], seeded: bool = True) -> dict[str, float]:
        """The model's own values, then ``guesses``, then the user's. Fixed ones ignore the guesses.

        Unless ``seeded``, the user's values count only where they are fixed.
        """
        (width, height), fixed = self.image_size, self.options.fixed
        values = {"fx": 0.0, "fy": 0.0, "cx": (width - 1) / 2, "cy": (height - 1) / 2, "skew": 0.0}
        for part in (self.model.projection, self.model.distortion):
            values |= zip(part.names, part.coefficients.tolist())
        values |= {name: value for name, value in guesses.items() if name not in fixed}
        values |= {name: value for name, value in self.initial.items() if seeded or name in fixed or name == "skew"}
        if self.square:
            pinned = [values[name] for name in ("fx", "fy") if name in fixed]
            values["fx"] = values["fy"] = pinned[0] if pinned else (values["fx"] + values["fy"]) / 2
        if (setting := self.model.distortion.focus_coefficient) is not None:
            values[setting] = float(self.views.inverse_focus.median())
        return values

    def problem(self, values: Mapping[str, float]) -> Problem:
        """The problem, with the lens laid out for the focal length and principal point in ``values``."""
        frame = Frame.of(self.image_size, values["fx"], values["fy"], values["cx"], values["cy"])
        lens, focal = self.model.distortion.framed(frame), frame.focal
        if lens.has_other_state:
            lens = copy.deepcopy(lens).to(self.views.u)
        matrix = self.views.u.new_tensor([[focal, values["skew"], 0], [0, focal, 0], [0, 0, 1]])
        camera = Camera(matrix, self.image_size, lens, self.model.projection)
        problem = Problem.of(
            camera, self.views, self.free(), () if self.shape is None else self.shape.stages(), self.pupil
        )
        prior = lens.prior()
        return problem if prior is None else problem.but(penalties=(Prior(prior * focal, lens.names, problem.layout),))

    def check(self, weight: Tensor | None = None) -> None:
        """Refuse data that cannot determine the model, whatever its values."""
        if self.model.distortion.coefficients.ndim > 1:
            raise CalibrationError("Calibration fits one camera, but the model's coefficients are a batch.")
        counts = ((self.views.weight if weight is None else weight)[0] > 0).sum(-1)
        views, points, free = int((counts > 0).sum()), int(counts.sum()), self.free()
        unknowns = sum(group[0] in INTRINSICS for group in free)
        if self.model.distortion.free_form:  # Its principal point is held, but had to be found all the same.
            unknowns += len({"cx", "cy"} - set(self.options.fixed))
        needed = math.ceil(unknowns / 2)
        if views == 0 or (views < needed and self.views.flat.all()):
            raise CalibrationError(
                f"Too few views: {views} usable, but a flat target needs at least {max(needed, 1)}, each at a "
                "different tilt. Ten or more give a good calibration."
            )
        if 2 * points <= 6 * views + len(free) and not self.model.distortion.free_form:
            raise CalibrationError(
                f"Too few points: {counted(points, 'point')} in {counted(views, 'view')} cannot determine the poses "
                f"and {len(free)} parameters of {self.model.name}. Add views or points, or choose a simpler model."
            )
        if self.model.distortion.focus_coefficient and len(self.views.inverse_focus[0, counts > 0].unique()) < 2:
            raise CalibrationError(
                "The focus model needs views at two or more focus settings, but these have a single one or none. "
                "Give each view's distance in a focus column, or use model=radial."
            )
