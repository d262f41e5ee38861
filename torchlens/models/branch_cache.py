"""A cache of each lens's principal branch, so that a lens is scanned once, however often it is used."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchlens.models.identity import identity
from torchlens.numerics import modes
from torchlens.numerics.branch import Branch, scan

# The scans that are kept, and the most lenses in one. A lens takes about 10 kB in float32.
KEPT = 16
MOST_LENSES = 512


def branch_of(lens: Any, k: Tensor) -> Branch:
    """The branch of each row of ``k``."""
    if (tracer := modes.tracer()) is not None:
        return tracer.branch(lens.linearize, k, lens.scan_directions, lens.scan_scale)
    if not modes.readable(k):
        return scan(lens.linearize, k, lens.scan_directions, lens.scan_scale)
    k, rows = _distinct(k)
    family = identity(lens) if k.shape[1] <= MOST_LENSES else None
    # Values are the key, since a version counter misses writes through .data, and cameras are often built anew.
    kept = [] if family is None else _slot(family, k.dtype, k.device, k.shape, k.numpy(force=True).tobytes())
    if not kept:
        kept.append(scan(lens.linearize, k, lens.scan_directions, lens.scan_scale))
    return kept[0] if rows is None else kept[0].rows(rows)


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
