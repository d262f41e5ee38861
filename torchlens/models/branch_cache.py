"""A cache of each lens's principal branch, so that a lens is scanned once, however often it is used."""

import functools
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlens.models.holding import MODULE_ATTRIBUTES
from torchlens.numerics import modes
from torchlens.numerics.branch import Branch, scan
from torchlens.numerics.points import HUGE

# The scans that are kept, and the most lenses in one. A lens takes about 10 kB in float32.
KEPT = 16
MOST_LENSES = 512
# The squared radius that stands for no fold at all.
_FARTHEST2 = 1e30
_PLAIN = (bool, int, float, str, type(None))


def branch_of(lens: Any, k: Tensor) -> Branch:
    """The branch of each row of ``k``."""
    if not modes.readable(k):
        return scan(lens.linearize, k, lens.scan_directions, lens.scan_scale)
    k, rows = _distinct(k)
    family = identity(lens) if k.shape[1] <= MOST_LENSES else None
    # Values are the key, since a version counter misses writes through .data, and cameras are often built anew.
    kept = [] if family is None else _slot(family, k.dtype, k.device, k.shape, k.numpy(force=True).tobytes())
    if not kept:
        kept.append(scan(lens.linearize, k, lens.scan_directions, lens.scan_scale))
    return kept[0] if rows is None else kept[0].rows(rows)


class Limit(NamedTuple):
    """A point is valid if the map's orientation is positive, and x^2 + y^2 + share * (u^2 + v^2) is under radius2."""

    radius2: Tensor
    share: float  # so small that it only masks pixels too large for float32


class _Known(NamedTuple):
    source: tuple[Any, ...]  # which tensor the coefficients were, and its version
    k: Tensor
    limit: Limit | None
    unbounded: Tensor
    has_changed: Tensor  # on the host; the device writes it when it gets there


_DEVICE_LIMITS: weakref.WeakKeyDictionary[nn.Module, _Known] = weakref.WeakKeyDictionary()


def device_limit(lens: Any, k: Tensor) -> Limit | None:
    """Return one limit for all directions of a lens with its own coefficients ``k``. It waits only if they changed.

    A write through ``.data`` leaves no trace on the host. The device notices it and drops the stale limit at once, so
    that the map's orientation alone decides in that call. The next call scans the lens again.
    """
    own = lens.coefficients
    if lens._linked or own.is_inference() or lens.has_other_state:
        return None
    source = id(own), own.data_ptr(), own._version, k.shape, k.dtype, k.device, identity(lens)
    known = _DEVICE_LIMITS.get(lens)
    if known is None or known.source != source or known.has_changed:
        with torch.inference_mode(False):
            limit = None
            if (radius2 := branch_of(lens, k).common_limit2()) is not None:
                radius2 = radius2.clamp(max=_FARTHEST2)
                limit = Limit(radius2, float(radius2.min()) / HUGE**2)
            flag = torch.zeros((), dtype=torch.bool, device="cpu", pin_memory=k.is_cuda)
            known = _DEVICE_LIMITS[lens] = _Known(source, k.clone(), limit, k.new_full((), _FARTHEST2), flag)
    has_changed = (k != known.k).any()
    known.has_changed.copy_(has_changed, non_blocking=True)
    return known.limit and known.limit._replace(radius2=torch.where(has_changed, known.unbounded, known.limit.radius2))


@functools.lru_cache(KEPT)
def _slot(*key: Any) -> list[Branch]:
    return []


def _distinct(k: Tensor) -> tuple[Tensor, Tensor | None]:
    """Each different lens among coefficients ``(P, B, 1)``, and which of them each row has."""
    if k.shape[1] < 2:
        return k, None
    # Sorting one number for each lens is far quicker than sorting whole rows. Whether it tells them apart is checked.
    words = k[..., 0].T.contiguous().view(torch.int32).long()
    weights = torch.arange(1, words.shape[1] + 1, device=k.device) ** 2 * 2_654_435_761 % 2**31
    keys, rows = (words * weights).sum(1).unique(return_inverse=True)
    examples = rows.new_zeros(len(keys)).scatter_(0, rows, torch.arange(len(rows), device=k.device))
    if len(keys) == len(rows) or not torch.equal(words.index_select(0, examples[rows]), words):
        return k, None
    return k[:, examples], rows


def identity(lens: Any) -> tuple[Any, ...] | None:
    """Return a key of all that defines a lens besides its coefficients, or None if that cannot be determined."""
    if type(lens).__module__.startswith("torchlens."):
        options = lens.options().values()
        parts = [identity(each) if isinstance(each, nn.Module) else repr(each) for each in options]
        return None if None in parts else (type(lens), lens.scan_directions, lens.scan_scale, *parts)
    own = {name: value for name, value in vars(lens).items() if name not in MODULE_ATTRIBUTES}
    if lens.has_other_state or not all(map(_is_plain, own.values())):
        return None
    return type(lens), lens.training, repr(own)


def _is_plain(value: object) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, (list, tuple)) else isinstance(value, _PLAIN)
