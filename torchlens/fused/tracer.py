"""Recording a formula as Triton code, while torch runs it on tensors that hold one point.

Each element of a tensor stands for a variable. The variables' numbers are kept in a second tensor for each storage, so
that views and writes in place need no rules of their own. Autograd runs as usual, and its operations are recorded too.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from torchlens.fused.operations import COMPOSITES, MOVEMENTS, POINTWISE, REDUCTIONS
from torchlens.fused.scalars import Code, Scalar

State = tuple[Tensor, ...]
# A formula of more operations than this would take too long to compile.
MOST_OPERATIONS = 20_000
# These take only a shape and a dtype from their tensor.
_FACTORIES = frozenset(
    ("zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty",
     "new_empty_strided", "zero", "lift_fresh")
)  # fmt: skip


class Untraceable(Exception):
    """The formula branches on a value, reads a tensor from outside, or uses an operation that has no rule."""


class Tracer(TorchDispatchMode):
    """While it is active, every operation adds its statements to ``code``."""

    def __init__(self) -> None:
        super().__init__()
        self.code = Code()
        self.code.constant(0, torch.bool)  # Variable 0 is a zero, so moving the numbers pads as moving the values does.
        self._numbers: dict[int, tuple[Tensor, Tensor]] = {}  # by storage, with a tensor that keeps it alive

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping would import the compiler, which takes seconds and is never active here.

    def _numbers_of(self, tensor: Tensor, is_new: bool = False) -> Tensor:
        storage = tensor.untyped_storage()
        if is_new and storage._cdata not in self._numbers:
            self._numbers[storage._cdata] = tensor, torch.zeros(storage.nbytes() // tensor.itemsize, dtype=torch.long)
        if storage._cdata not in self._numbers or self._numbers[storage._cdata][0].dtype != tensor.dtype:
            raise Untraceable("It reads a tensor that is not among its values.")
        return self._numbers[storage._cdata][1].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def scalars(self, tensor: Tensor) -> list[Scalar]:
        """Return the variables of a tensor's elements."""
        with torch._C._DisableTorchDispatch():
            numbers = self._numbers_of(tensor).flatten().tolist()
        return [self.code.scalars[number].to(tensor.dtype) for number in numbers]

    def _bind(self, tensor: Tensor, scalars: Iterable[Scalar]) -> Tensor:
        numbers = torch.tensor([int(each.to(tensor.dtype).name[1:]) for each in scalars], dtype=torch.long)
        self._numbers_of(tensor, is_new=True).copy_(numbers.view(tensor.shape))
        return tensor

    def tensor(self, scalars: Sequence[Scalar], shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
        """Return a tensor that stands for these variables."""
        with torch._C._DisableTorchDispatch():
            return self._bind(torch.ones(shape, dtype=dtype or scalars[0].dtype), scalars)

    def expression(self, template: str, dtype: torch.dtype, *operands: Tensor) -> Tensor:
        """Return the value ``(1, 1)`` of Triton code, in which each ``{}`` is an operand of one element."""
        names = [self.scalars(each)[0].name for each in operands]
        return self.tensor([self.code.variable(template.format(*names), dtype)], (1, 1))

    def loop(self, most: int, unfinished: Callable[..., Tensor], advance: Callable[..., State], state: State) -> State:
        """Repeat ``advance(*state)`` for the whole block, while ``unfinished(*state)`` holds for any of its points.

        It is a loop of ``most`` rounds that skips its body, because a ``while`` can crash Triton 3.7's compiler.
        """

        def expressions(tensors: State) -> list[str]:
            names = [scalar.name for each in (*tensors, unfinished(*tensors)) for scalar in self.scalars(each)]
            *values, going = (f"tl.broadcast_to({name}, (ROWS * COLUMNS,))" for name in names)
            return [*values, f"tl.max({going}.to(tl.int32), 0) > 0"]

        dtypes = [each.dtype for each in state for _ in range(each.numel())] + [torch.bool]
        variables = [self.code.fresh(text, dtype) for text, dtype in zip(expressions(state), dtypes)]
        rest = iter(variables)
        state = tuple(self.tensor([next(rest) for _ in range(each.numel())], each.shape) for each in state)
        rounds = f"for round{self.code.depth} in range({most}):"
        with self.code.block(rounds), self.code.block(f"if {variables[-1].name}:"):
            self.code.assign(variables, expressions(advance(*state)))
        return state

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")
        if len(self.code.scalars) > MOST_OPERATIONS or torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("It is too long, or random.")
        if (func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view") and name != "lift_fresh":
            return func(*args, **kwargs)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        if name in _FACTORIES or all(each.constant is not None for tensor in tensors for each in self.scalars(tensor)):
            return tree_map(functools.partial(self._constant, "empty" in name), func(*args, **kwargs))
        if name in MOVEMENTS:
            return self._moved(func, args, kwargs)
        if name in POINTWISE and "out" not in kwargs:
            return self._pointwise(func, POINTWISE[name], args, kwargs)
        if name in REDUCTIONS:
            return self._reduced(func, REDUCTIONS[name], args, kwargs)
        composite = COMPOSITES.get(name) or decomposition_table.get(func) or getattr(func, "impl_aten", None)
        if composite is None or func._schema.is_mutable:
            raise Untraceable(f"There is no rule for {func}.")
        with self:
            return composite(*args, **kwargs)

    def _constant(self, is_empty: bool, result: Any) -> Any:
        if isinstance(result, Tensor):
            values = (result.zero_() if is_empty else result).flatten().tolist()
            self._bind(result, [self.code.constant(value, result.dtype) for value in values])
        return result

    def _moved(self, func: Any, args: Any, kwargs: Any) -> Tensor:
        """Move the variables' numbers as the operation moves the values. An index must be a constant."""
        dtype = (result := func(*args, **kwargs)).dtype
        has_index = func.overloadpacket.__name__ in ("index", "index_select", "gather")
        count = 1 if has_index else len(args)
        indices = [each for each in tree_leaves(args[count:]) if isinstance(each, Tensor)]
        if any(each.constant is None for index in indices for each in self.scalars(index)):
            raise Untraceable("An index depends on the point.")
        moved = tree_map(lambda each: self._numbers_of(each) if isinstance(each, Tensor) else each, args[:count])
        numbers = func(*moved, *args[count:], **kwargs).flatten().tolist()
        return self._bind(result, [self.code.scalars[number].to(dtype) for number in numbers])

    def _pointwise(self, func: Any, rule: Callable[..., Scalar], args: Any, kwargs: Any) -> Tensor:
        result = func(*args, **kwargs)
        name, dtype = func.overloadpacket.__name__, result.dtype
        if name.startswith("bitwise") and dtype != torch.bool:
            raise Untraceable("It works on the bits of integers.")
        if dtype == torch.bool and name not in ("where", "masked_fill"):
            dtype = torch.result_type(args[0], args[1] if len(args) > 1 else args[0])

        def elements(value: Any, is_condition: bool = False) -> Sequence[Any]:
            if isinstance(value, Tensor):
                return [each if is_condition else each.to(dtype) for each in self.scalars(value.expand_as(result))]
            return [self.code.constant(value, dtype) if isinstance(value, (int, float)) else value] * result.numel()

        names = [each.name for each in func._schema.arguments]
        given = [elements(value, own in ("condition", "mask")) for own, value in zip(names, args)]
        named = {key: elements(value) for key, value in kwargs.items()}
        values = [rule(*row, **{key: named[key][n] for key in named}) for n, row in enumerate(zip(*given))]
        return self._bind(result, values)

    def _reduced(self, func: Any, combine: Callable[[Scalar, Scalar], Scalar], args: Any, kwargs: Any) -> Tensor:
        result, source = func(*args, **kwargs), args[0]
        dims = args[1] if len(args) > 1 else kwargs.get("dim")
        dims = [dims] if isinstance(dims, int) else dims or range(source.ndim)
        ordered = source.movedim(tuple(dims), tuple(range(len(dims)))) if source.ndim else source
        scalars = [each.to(result.dtype) for each in self.scalars(ordered)]
        groups = (scalars[n :: result.numel()] for n in range(result.numel()))
        zero = self.code.scalars[0]
        return self._bind(result, [functools.reduce(combine, group) if group else zero for group in groups])
