"""How cameras, lenses and poses store their tensors, so that dtype casts, copies and checkpoints keep them right."""

import copy
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationWarning
from torchlens.numerics import modes
from torchlens.numerics.points import as_tensor

AnyModule = TypeVar("AnyModule", bound=nn.Module)
LINK = "_link"
# The attributes that every module has.
MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))


class Holder(nn.Module):
    """A module whose tensors stay in float32 or wider, can be deep-copied with a graph, and may be a ``Link``."""

    # The names that are worked out by a link, and not stored.
    _linked: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> Any:
        if name in self._linked:
            return self._followed()[name]
        return super().__getattr__(name)

    def _followed(self) -> dict[str, Tensor]:
        return {name: getattr(self, name + LINK)() for name in self._linked}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_precision(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return tensor.to(converted.device, torch.float32) if _is_narrow(converted) else converted

        return super()._apply(keeping_precision, recurse)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        for buffer in self._buffers.values():
            if buffer is not None and not buffer.is_leaf:  # A graph cannot be copied, so its values are.
                memo.setdefault(id(buffer), buffer.detach().clone())
        duplicate = memo[id(self)] = object.__new__(type(self))
        duplicate.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return duplicate

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._linked:
            destination.update({prefix + name: value.detach() for name, value in self._followed().items()})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The state of a linked module loads into a plain one, and the other way round."""
        links = {key: key[len(prefix) :].split(".")[0] for key in state if key.startswith(prefix)}
        for key, child in links.items():
            if child.endswith(LINK) and child not in self._modules:
                del state[key]
        values = {name: state.pop(prefix + name) for name in self._linked if prefix + name in state}
        absent = [name for name in self._modules if name.endswith(LINK) and name not in links.values()]
        if values and absent:
            self._write_through(values)
            for name in absent:
                state.update(getattr(self, name).state_dict(prefix=f"{prefix}{name}."))
        super()._load_from_state_dict(state, prefix, *rest)

    @torch.no_grad()
    def _write_through(self, values: dict[str, Tensor]) -> None:
        """Load values into linked tensors. This works only where a link's value is a view of its source."""
        sources = list(tensors_of(self))
        before = [source.clone() for source in sources]
        for name, value in values.items():
            getattr(self, name).copy_(value)
        if all(torch.allclose(value, values[name].to(value)) for name, value in self._followed().items()):
            return
        for source, was in zip(sources, before):
            source.copy_(was)
        warnings.warn(
            f"This {type(self).__name__} follows other tensors, so its {', '.join(values)} cannot be loaded. "
            "Load the camera or the parameters that it was made from.",
            CalibrationWarning,
            stacklevel=2,
        )


class Link(Holder):
    """A tensor that is recomputed from its sources at every use, so that it is never out of date.

    The function must be picklable. Sources that are parameters or modules are registered on the link.
    """

    def __init__(self, function: Callable[..., Tensor], *sources: Any) -> None:
        super().__init__()
        self.function = function
        self.count = len(sources)
        for number, source in enumerate(sources):
            if isinstance(source, Tensor) and not isinstance(source, nn.Parameter):
                self.register_buffer(f"source{number}", source)
            else:
                setattr(self, f"source{number}", source)

    def forward(self) -> Tensor:
        sources = [getattr(self, f"source{number}") for number in range(self.count)]
        return self.function(*(current_value(checked_precision(source)) for source in sources))


class _View(Link):
    """A link to a slice of another module's parameter. It follows the parameter, but never casts or freezes it."""

    def __init__(self, view: Tensor, base: Tensor) -> None:
        super().__init__(torch.as_strided)
        self.base = (base,)
        self.place = view.shape, view.stride(), view.storage_offset() - base.storage_offset()
        self.register_buffer("like", view.new_empty(0), persistent=False)

    def forward(self) -> Tensor:
        base = checked_precision(self.base[0]).contiguous()
        (shape, stride, offset) = self.place
        return base.view(-1)[offset:].as_strided(shape, stride).to(self.like)


def _is_narrow(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.element_size() < 4


def checked_precision(source: Any) -> Any:
    """Warn of a half-precision parameter. One that is shared with another module is cast along with it."""
    if isinstance(source, nn.Parameter) and _is_narrow(source) and not modes.transformed():
        warnings.warn(
            f"A camera or pose is made from a parameter in {source.dtype}, which moves it by pixels. Keep that "
            "parameter in float32, or learn the camera's own parameters, which stay so.",
            CalibrationWarning,
            stacklevel=2,
        )
    return source


def current_value(value: Any) -> Any:
    """Return a link's current value. Any other value is returned unchanged."""
    return value() if isinstance(value, Link) else value


def _linked_if_view(value: Any) -> Any:
    """Wrap a view of a parameter in a link, since a plain view goes out of date when the parameter is cast."""
    if not isinstance(value, Tensor) or modes.transformed() or value.grad_fn is None:
        return value
    base = value._base
    if isinstance(base, nn.Parameter) and base.is_contiguous() and value.numel():
        return _View(value, base)
    return value


def derived(function: Callable[..., Tensor], *sources: Any) -> Tensor | Link:
    """Return ``function(*sources)``, as a link if any source is a parameter and can therefore change."""
    sources = tuple(map(_linked_if_view, sources))
    if not modes.transformed() and any(isinstance(source, (nn.Parameter, Link)) for source in sources):
        return Link(function, *sources)
    return function(*map(current_value, sources))


def stack_coefficients(*values: Any) -> Tensor:
    """Numbers and tensors ``(B,)`` as one tensor ``(P,)`` or ``(B, P)``."""
    return as_tensor(values).movedim(0, -1)


def _stacked(*values: Any) -> Tensor:
    return as_tensor(values)


def as_tensor_or_link(
    values: Any, dtype: torch.dtype | None = None, device: torch.device | None = None
) -> Tensor | Link:
    """Convert values to a tensor, or to a link if they include a parameter."""
    if isinstance(values, Link):
        return values
    if isinstance(values, (list, tuple)) and any(
        isinstance(_linked_if_view(each), (nn.Parameter, Link)) for each in values
    ):
        return derived(_stacked, *values)
    return as_tensor(values, dtype, device)


def register_value(module: Holder, name: str, value: Tensor | Link, learnable: bool = True) -> None:
    """Register plain numbers as a parameter, and a tensor that has a graph as a buffer, which keeps the graph."""
    modes.before_building()
    value = _linked_if_view(value)
    if isinstance(value, Link):
        module.add_module(name + LINK, value)
        module._linked = (*module._linked, name)
    elif isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif value.requires_grad or modes.transformed():
        module.register_buffer(name, value)
    else:
        own = value.float() if _is_narrow(value) else value.clone()
        if learnable:
            module.register_parameter(name, nn.Parameter(own))
        else:
            module.register_buffer(name, own)


def freeze_like(tensor: Tensor, *originals: Tensor) -> None:
    """Freeze a new parameter if none of the tensors that it was made from requires a gradient."""
    if isinstance(tensor, nn.Parameter) and not any(original.requires_grad for original in originals):
        tensor.requires_grad_(False)


def tensors_of(module: nn.Module) -> Iterator[Tensor]:
    """Every tensor that a module's values depend on."""
    for part in module.modules():
        yield from (each for each in (*part._parameters.values(), *part._buffers.values()) if each is not None)
        if isinstance(part, _View):
            yield part.base[0]


def shallow_copy(module: AnyModule) -> AnyModule:
    """Copy a module and share its tensors. torch.compile cannot trace ``copy.copy`` of a module."""
    duplicate = object.__new__(type(module))
    for name, value in module.__dict__.items():
        object.__setattr__(duplicate, name, dict(value) if name in ("_parameters", "_buffers", "_modules") else value)
    return duplicate


def without_links(module: AnyModule) -> AnyModule:
    """Return the module with each link replaced by its current value, which keeps its graph."""
    if not any(isinstance(part, Link) for part in module.modules()):
        return module
    duplicate = shallow_copy(module)
    for name, child in module._modules.items():
        if isinstance(child, Link):
            del duplicate._modules[name]
        elif child is not None:
            duplicate._modules[name] = without_links(child)
    if isinstance(duplicate, Holder) and duplicate._linked:
        duplicate._buffers.update(module._followed())  # type: ignore[operator]
        duplicate._linked = ()
    return duplicate


def warn_if_kept(
    snapshot: Tensor, sources: Iterable[Tensor], what: str, advice: str, owners: Iterable[nn.Module] = ()
) -> None:
    """Warn of a backward pass into values that were taken from parameters earlier, and so cannot learn.

    That is so if the parameters have changed since, if an earlier pass has ended, or if all their ``owners`` are gone.
    """
    if (
        modes.transformed()
        or snapshot.grad_fn is None
        or (snapshot._base is not None and isinstance(snapshot._base, nn.Parameter))
    ):
        return
    parameters = [(each, each._version) for each in sources if isinstance(each, nn.Parameter) and each.requires_grad]
    alive = [weakref.ref(each) for each in owners]
    passes = 0

    @torch.utils.hooks.unserializable_hook
    def warn(_: Tensor) -> None:
        nonlocal passes
        is_stale = passes > 0 or any(each._version != version for each, version in parameters)
        if parameters and (is_stale or (alive and not any(each() is not None for each in alive))):
            parameters.clear()
            warnings.warn(
                f"{what} keep the values that they had when they were made, so training them does nothing. Make them "
                f"anew at each step; or {advice}.",
                CalibrationWarning,
                stacklevel=1,
            )
        passes += not torch._C._autograd._get_current_graph_task_keep_graph()

    if parameters:
        snapshot.register_hook(warn)
