"""A stand-in for an accelerator without float64. Its tensors claim the device "meta".

It refuses what such a device would, and counts the reads that would make it synchronise.
"""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE, HOST = torch.device("meta"), torch.device("cpu")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        remote.local = values
        return remote

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("The device is not switched on.")


def _each_tensor(function, tree):
    """torch's own tree functions would take most of these tests' time."""
    if isinstance(tree, list | tuple):
        return type(tree)([_each_tensor(function, x) for x in tree])
    if isinstance(tree, dict):
        return {key: _each_tensor(function, x) for key, x in tree.items()}
    return function(tree) if isinstance(tree, torch.Tensor) else tree


class _Operations(TorchDispatchMode):
    synchronisations = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.overloadpacket.__name__
        tensors = []
        _each_tensor(tensors.append, (args, kwargs))
        places = {isinstance(x, Remote) for x in tensors if isinstance(x, Remote) or x.ndim}
        if len(places) > 1 and not name.startswith(("copy", "index")):
            raise RuntimeError(f"{name} got tensors on two devices.")
        is_remote = True in places
        if kwargs.get("device") is not None:
            is_remote, kwargs["device"] = kwargs["device"] == DEVICE, HOST
        self.synchronisations += True in places and (name == "_local_scalar_dense" or not is_remote)
        local_args, local_kwargs = _each_tensor(lambda x: getattr(x, "local", x), (args, kwargs))
        result = func(*local_args, **local_kwargs)
        if func._schema.is_mutable:
            return args[0]
        return _each_tensor(Remote, result) if is_remote else result


class _Literals(TorchFunctionMode):
    """torch would throw away the data of a literal on "meta"."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "new_tensor" and isinstance(args[0], Remote):
            func, args, kwargs = (
                torch.tensor,
                args[1:],
                {"dtype": args[0].dtype, "device": DEVICE} | kwargs,
            )
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return (
                func(*args, **kwargs | {"device": HOST}).to(DEVICE)
                if not isinstance(args[0], Remote)
                else func(*args, **kwargs)
            )
        if name == "tolist" and isinstance(args[0], Remote):
            return args[0].cpu().tolist()
        if name in ("__getitem__", "__setitem__") and isinstance(args[0], Remote):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            args = (
                args[0],
                tuple(torch.tensor(x) if isinstance(x, list) else x for x in index),
                *args[2:],
            )
        return func(*args, **kwargs)


@contextlib.contextmanager
def accelerator():
    with _Literals(), _Operations() as operations:
        yield operations
