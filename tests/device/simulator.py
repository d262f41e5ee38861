"""A second device, "sim", that holds real numbers and keeps CUDA's rules. Import it, then use ``.to("sim")``.

Its tensors are plain torch.Tensors of the PrivateUse1 backend over host memory, so views, version counters, data_ptr,
autograd and torch's own decompositions are the real ones. Each op that has a kernel of its own is checked, counted and
run on the CPU. ``rules`` switches on TF32 rounding, or MPS's refusal of float64. A process cannot unload it.
"""

import collections
import contextlib
import sys
import types
from unittest import mock

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
torch.autograd.set_multithreading_enabled(False)
torch.sim.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
DEVICE, aten, Tensor = torch.device("sim", 0), torch.ops.aten, torch.Tensor
rules = types.SimpleNamespace(tf32=False, no_float64=False, strict=True)  # Not strict: note a breach and go on.
# By line of the library: kernels, waits for the device, blocking uploads (which wait too), and things to look at.
launches, syncs, uploads, notes = (collections.Counter() for _ in range(4))

_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "set_", "is_set_to"}
_FREE = {"empty", "empty_strided", "resize_", "_local_scalar_dense", "_efficientzerotensor"}
_WAITS = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "_unique2",
    "unique_dim",
    "unique_consecutive",
    "bincount",
    "repeat_interleave",
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_eig",
    "linalg_lstsq",
}
_INDEXING = {"index", "_index_put_impl_"}
_MATMUL = {"mm", "bmm", "addmm", "baddbmm", "addmv", "mv", "dot"}
_SCALAR_OK = {"where", "masked_fill_", "fill_", "index_fill_", "_index_put_impl_"}  # Besides binary pointwise ops.
_TERNARY = {"addcmul", "addcmul_", "addcdiv", "addcdiv_", "clamp", "clamp_"}
_RANDOM_ORDER = {
    "grid_sampler_2d_backward",
    "median.dim",
    "nanmedian.dim",
    "median.dim_values",
    "nanmedian.dim_values",
    "histc",
    "put_",
    "upsample_bicubic2d_backward",
    "reflection_pad2d_backward",
}


def site(package="/torchlens/"):
    frame = sys._getframe(1)
    while frame and package not in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{frame.f_code.co_filename.split(package)[-1]}:{frame.f_lineno}" if frame else "(outside)"


def _host(t):
    storage = getattr(t.untyped_storage(), "host", None)
    if storage is None:
        return torch.empty(t.shape, dtype=t.dtype, device="cpu")
    host = torch.empty(0, dtype=t.dtype, device="cpu").set_(storage, t.storage_offset(), t.shape, t.stride())
    return host.conj() if t.is_conj() else torch._neg_view(host) if t.is_neg() else host


def _device(t, into=None):
    if rules.no_float64 and t.dtype == torch.float64:
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64.")
    host = t.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage.host = host
    out = torch._C._acc.create_empty_tensor((0,), t.dtype) if into is None else into
    aten.set_.source_Storage_storage_offset.redispatch(_CPU, out, storage, t.storage_offset(), t.shape, t.stride())
    return out


def _tf32(t):
    if not isinstance(t, Tensor) or t.dtype != torch.float32:
        return t
    return ((t.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _check(op, name, args, kwargs, where):
    given = [*args, *kwargs.values()]
    if name in _INDEXING:
        for index in filter(lambda i: i is not None, given.pop(1)):
            if args[0].is_cpu and not index.is_cpu:
                raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
            uploads[where] += index.is_cpu
            syncs[where] += index.dtype == torch.bool and not index.is_cpu
    for t in (t for each in given for t in (each if isinstance(each, (list, tuple)) else [each])):
        if isinstance(t, torch.Generator):
            raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")
        if isinstance(t, Tensor) and t.is_cpu and not (name == "cat" and t.shape == (0,)):
            scalar_ok = name in _SCALAR_OK or (torch.Tag.pointwise in op.tags and name not in _TERNARY)
            written = t is kwargs.get("out") or (name.endswith("_") and t is args[0])
            if t.ndim or written or not scalar_ok:
                raise RuntimeError(f"Expected all tensors to be on the same device, but found sim:0 and cpu! ({op})")
    if name in _MATMUL and not args[1].is_floating_point():
        raise RuntimeError(f'"{name}_cuda" not implemented for {args[1].dtype}')
    if op.__name__.removesuffix(".default") in _RANDOM_ORDER:
        notes[f"nondeterministic {op.__name__} at {where}"] += 1
        if torch.are_deterministic_algorithms_enabled() and not torch.is_deterministic_algorithms_warn_only_enabled():
            raise RuntimeError(f"{op} does not have a deterministic implementation on CUDA")
    if name in ("_linalg_eigh", "_linalg_svd") and not _host(args[0]).isfinite().all():
        notes[f"non-finite input to {name} at {where}"] += 1


def _kernel(op):
    name = op.__name__.split(".")[0]
    if name in _VIEWS:
        return lambda *args, **kwargs: op.redispatch(_CPU, *args, **kwargs)
    takes_a_tensor = [str(argument.type) == "Tensor" for argument in op._schema.arguments]

    def run(*args, **kwargs):
        where, pairs = site(), []
        try:
            _check(op, name, args, kwargs, where)
        except RuntimeError as error:
            if rules.strict:
                raise
            notes[f"BREACH at {where}: {error}"] += 1
        launches[where] += name not in _FREE
        syncs[where] += name in _WAITS

        def down(x):
            if isinstance(x, Tensor) and x.device.type == "sim":
                pairs.append((_host(x), x))
                return pairs[-1][0]
            if isinstance(x, (list, tuple)):
                return [down(each) for each in x]
            return torch.device("cpu") if isinstance(x, torch.device) else x

        def up(x):
            if not isinstance(x, Tensor):
                return type(x)(map(up, x)) if isinstance(x, (list, tuple)) else x
            own = next((own for host, own in pairs if host is x), None)
            unmoved = own is not None and (own.shape, own.stride(), own.data_ptr()) == (
                x.shape,
                x.stride(),
                x.data_ptr(),
            )
            return own if unmoved else _device(x, own)

        args, kwargs = down(args), {key: down(value) for key, value in kwargs.items()}
        if name in ("mm", "bmm", "addmm", "baddbmm") and args[1].dtype == torch.float32:
            notes[f"float32 {name} at {where}"] += 1
            if rules.tf32:
                args[-2:] = map(_tf32, args[-2:])
        # A number that stood for a tensor reaches us as a number again, and needs another overload.
        unwrapped = any(is_tensor and isinstance(x, (int, float)) for x, is_tensor in zip(args, takes_a_tensor))
        return up((op.overloadpacket if unwrapped else op)(*args, **kwargs))

    def run_directly(*args, **kwargs):
        # Under set_default_device every torch call goes through Python once more. The kernel's own calls need not.
        with torch._C.DisableTorchFunction():
            return run(*args, **kwargs)

    return run_directly


def _copy(source, target, non_blocking=False):
    if not isinstance(source, Tensor):
        source = torch.tensor(source, dtype=target.dtype, device="cpu")
    crossing = source.is_cpu or target.is_cpu
    if target.numel():
        (launches if non_blocking or not crossing else uploads if source.is_cpu else syncs)[site()] += 1
    (target if target.is_cpu else _host(target)).copy_(source if source.is_cpu else _host(source))
    return target


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy, "PrivateUse1")
for _key in ("Conjugate", "Negative"):  # Their fallbacks copy, which would never end.
    _library.impl("_copy_from", torch.library.fallthrough_kernel, _key)
for _name in torch._C._dispatch_get_all_op_names():
    if _name.startswith("aten::") and torch._C._dispatch_has_kernel_for_dispatch_key(_name, "CPU"):
        _packet, _, _overload = _name[6:].partition(".")
        _library.impl(_name[6:], _kernel(getattr(getattr(aten, _packet), _overload or "default")), "PrivateUse1")


def _clone(storage):  # deepcopy would ask for the backend's allocator, and there is none.
    if storage.device.type != "sim":
        return _cpu_clone(storage)
    host = getattr(storage, "host", torch.UntypedStorage(0)).clone()
    return _device(torch.empty(0, dtype=torch.uint8, device="cpu").set_(host)).untyped_storage()


_cpu_clone, torch.UntypedStorage.clone = torch.UntypedStorage.clone, _clone


def reset():
    for counter in (launches, syncs, uploads, notes):
        counter.clear()


@contextlib.contextmanager
def fused_kernels():
    """Run Triton's kernels in its interpreter, and count each as one launch."""
    from tests.fused.interpreter import kernels_on
    from torchlens.fused.kernels import Kernel

    def launch(kernel, count, block, arguments, on_the_host=Kernel.launch):
        assert all(each.device == DEVICE for each in arguments if isinstance(each, Tensor))
        launches[site()] += 1
        on_the_host(kernel, count, block, [_host(each) if isinstance(each, Tensor) else each for each in arguments])

    with kernels_on("sim"), mock.patch.object(Kernel, "launch", launch):
        yield
