"""Watching one call of the user's function for places where autograd could lose sight of q.

This only says where to look. What is refused is decided by values, in `slopes.py`.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import _compat
from .._model.reads import tensors_in

# Their results have no slope, so nothing is lost if their arguments are detached.
_FLAT = {
    *("round", "floor", "ceil", "trunc", "sign", "floor_divide", "__floordiv__"),
    *("zeros_like", "ones_like", "full_like", "rand_like", "randn_like"),
    *("new_zeros", "new_ones", "new_full"),
}
# These take only a dtype or a shape from their other arguments.
_OF_FIRST_ARGUMENT = {"to", "type_as", "expand_as", "view_as", "reshape_as"}
_PROPERTIES = (int, str, torch.Size, torch.dtype, torch.device, torch.layout, type(None))
_READS = {"__bool__", "__int__", "__index__", "__float__", "item", "tolist", "numpy", "__array__"}
_FOREIGN_GRADIENTS = {"grad", "backward", "register_hook"}
_NEVER_ORDINARY = _FLAT | _FOREIGN_GRADIENTS

_has_gradients, _has_tangents = torch.is_grad_enabled, _compat.is_forward_grad_enabled
_has_transforms = _compat.are_transforms_active


class Watch(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()
        self.zero_arguments: set[tuple[str, int]] = set()  # Python numbers that silence a term
        self.factors: list[Tensor] = []  # tensors that could: those combined with q
        self.dtypes: set[torch.dtype] = set()
        self.saw_no_grad = self.saw_custom_function = self.stops_a_gradient = False
        self._may_hide = False
        self._first_node = _compat.next_node_number()
        # All by id. The first keeps its tensors, so that no id is used twice during the call.
        self._made: dict[int, Tensor] = {}
        self._moving: set[int] = set()  # these change smoothly with q
        self._hidden: set[int] = set()  # and these in a way that autograd does not know
        self._strangers: dict[int, weakref.ref[Tensor]] = {}

    def around(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def watched(*args: Tensor) -> Tensor:
            for x in args:
                self._made[id(x)] = x
            self._moving.add(id(args[-1]))
            with self:
                value = function(*args)
            if isinstance(value, Tensor):
                self._meet(value)
                self._may_hide |= id(value) in self._hidden
                self.dtypes.add(value.dtype)
            return value

        return watched

    def has_made(self, x: Tensor) -> bool:
        return id(x) in self._made

    def release(self) -> None:
        self._made.clear()
        self.factors.clear()

    @property
    def held(self) -> list[Tensor]:
        """Parameters, buffers and closed-over tensors."""
        return [x for stranger in self._strangers.values() if (x := stranger()) is not None]

    @property
    def may_hide(self) -> bool:
        """Complete only after `release`, once the call's graph is gone.

        A tensor that came from nowhere and died with the graph was made by code that we cannot
        watch, such as TorchScript or an extension.
        """
        return self._may_hide or len(self.held) < len(self._strangers)

    @property
    def reads_values(self) -> bool:
        return not _READS.isdisjoint(self.names)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs) if kwargs else func(*args)
        if torch.compiler.is_compiling():
            return result
        name = getattr(func, "__name__", "")
        if name == "__get__":
            name = getattr(func.__self__, "__name__", "")
        self.names.add(name)
        arguments = (*args, *kwargs.values()) if kwargs else args
        if self._is_ordinary(name, arguments, result):  # most are, and `_note` is slow
            self._made[id(result)] = result
            self._moving.add(id(result))
            self.dtypes.add(result.dtype)
        else:
            self._note(name, arguments, result)
        return result

    def _note(self, name: str, arguments: Sequence[Any], result: Any) -> None:
        self.saw_no_grad |= not _has_gradients()
        # A custom Function's forward is the one place where both kinds of autograd are off.
        is_custom = not _has_tangents()
        self.saw_custom_function |= is_custom
        if _has_transforms() or name in _FOREIGN_GRADIENTS:
            self._may_hide = True
            return
        for index, argument in enumerate(arguments):
            if isinstance(argument, int | float) and argument == 0:
                self.zero_arguments.add((name, index))
        operands = list(tensors_in(arguments[:1] if name in _OF_FIRST_ARGUMENT else arguments))
        for x in operands:
            self._meet(x)
        results = operands[:1] if name == "__setitem__" else list(tensors_in([result]))
        self._made.update((id(x), x) for x in results if id(x) not in self._strangers)
        if name.rstrip("_") in _FLAT or name in _FLAT:
            return
        is_export = not results and (name == "data_ptr" or not isinstance(result, _PROPERTIES))
        results = [x for x in results if x.is_floating_point() or x.is_complex()]
        is_cut = is_export or any(x.grad_fn is None for x in results)
        if any(_is_among(x, self._moving) for x in operands):
            self._may_hide |= is_export or is_custom
            self._follow(operands, results, is_cut)
        elif is_cut and not is_custom and not any(x.requires_grad for x in results):
            self.stops_a_gradient |= any(x.requires_grad for x in operands)

    def _is_ordinary(self, name: str, arguments: Sequence[Any], result: Any) -> bool:
        """Whether autograd has followed values of q, and numbers, into a new tensor."""
        if type(result) is not Tensor or result.is_leaf or id(result) in self._made:
            return False
        if self._hidden or name in _NEVER_ORDINARY or not (_has_gradients() and _has_tangents()):
            return False
        moving = self._moving
        for x in arguments:
            if id(x) not in moving and not (type(x) in (int, float) and x):
                return False
        return not _has_transforms()

    def _follow(self, operands: list[Tensor], results: list[Tensor], is_cut: bool) -> None:
        is_cut |= not _has_gradients() or any(_is_among(x, self._hidden) for x in operands)
        self.factors += [
            x for x in operands if x.layout == torch.strided and not _is_among(x, self._moving)
        ]
        for x in results:
            self.dtypes.add(x.dtype)
            # Writing into a view changes its base.
            is_written = _compat.view_base(x) is not None and any(
                x is operand for operand in operands
            )
            changed = (id(x), id(_compat.view_base(x))) if is_written else (id(x),)
            self._moving.update(changed)
            if is_cut:
                self._hidden.update(changed)

    def _meet(self, x: Tensor) -> None:
        if id(x) in self._made:
            return
        if x.grad_fn is not None and _compat.node_number(x.grad_fn) >= self._first_node:
            self._made[id(x)] = x
            self._moving.add(id(x))
            self._may_hide = True
        elif (known := self._strangers.get(id(x))) is None:
            self._strangers[id(x)] = weakref.ref(x)
        else:
            self._may_hide |= known() is not x


def _is_among(x: Tensor, ids: set[int]) -> bool:
    return id(x) in ids or id(_compat.view_base(x)) in ids
