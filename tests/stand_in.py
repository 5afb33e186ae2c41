"""A device that stands in for a GPU. It computes on the CPU, and refuses what CUDA refuses.

Torch cannot forget a device, nor learn one after its first backward pass, so its tests share a process of their own.
"""

import collections
import functools
import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
DEVICE = "standin:0"
RAN = collections.Counter()  # the operations that have run on it
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_TAKE_SCALARS = {aten.fill_, aten.masked_fill_, aten.masked_fill, aten.index_fill_, aten.index_fill, aten.where}
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_libraries = []


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        assert not isinstance(values, OnDevice)
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        with torch.inference_mode(values.is_inference()):  # a view of an ordinary tensor is an ordinary tensor
            tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.held = values
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held!r})"

    def __reduce_ex__(self, protocol):
        """As a checkpoint is read: to the CPU."""
        return self.held.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def __format__(self, spec):
        return format(self.held, spec)

    def tolist(self):
        return self.held.tolist()

    def numpy(self, force=False):
        if not force:
            RAN["refused"] += 1
            raise TypeError("can't convert a device tensor to numpy. Use Tensor.cpu() first.")
        return self.held.numpy().copy()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _tensors(values):
    """Much faster than torch's pytree, as is `_mapped`."""
    if isinstance(values, (list, tuple)):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, torch.Tensor) else []


def _mapped(change, values):
    if isinstance(values, (list, tuple)):
        return type(values)([_mapped(change, value) for value in values])
    return change(values) if isinstance(values, torch.Tensor) else values


def _held(tensor):
    return getattr(tensor, "held", tensor)


def _check(function, args, kwargs):
    """CPU tensors may be copied, may be indices, and may be scalars that are only read."""
    kind, strict = function.overloadpacket, kwargs.get("out", args[0] if function._schema.is_mutable else None)
    if kind in _INDEXING:
        strict, args = args[0], args[2:]
    elif torch.Tag.pointwise not in function.tags and kind not in _TAKE_SCALARS:
        strict = args, strict
    needed = _tensors(strict) + [tensor for tensor in _tensors([*args, *kwargs.values()]) if tensor.ndim]
    if kind is not aten.copy_ and not all(isinstance(tensor, OnDevice) for tensor in needed):
        RAN["refused"] += 1  # a search goes on after an error, so it may not show otherwise
        raise RuntimeError(f"Expected all tensors to be on the same device, but found {DEVICE} and cpu in {function}")


def _lstm_cell(of_input, of_hidden, cell, input_bias, hidden_bias):
    entry, forget, new, out = (of_input + of_hidden + input_bias + hidden_bias).chunk(4, 1)
    cell = forget.sigmoid() * cell + entry.sigmoid() * new.tanh()
    return out.sigmoid() * cell.tanh(), cell, cell.new_empty(0)


def _gru_cell(of_input, of_hidden, hidden, input_bias, hidden_bias):
    reset, keep, new = zip((of_input + input_bias).chunk(3, 1), (of_hidden + hidden_bias).chunk(3, 1), strict=True)
    new = (new[0] + sum(reset).sigmoid() * new[1]).tanh()
    return new + sum(keep).sigmoid() * (hidden - new), hidden.new_empty(0)


# Torch expects these of a GPU, and has none for the CPU.
_CELLS = {aten._thnn_fused_lstm_cell.default: _lstm_cell, aten._thnn_fused_gru_cell.default: _gru_cell}


def _run(function, args, kwargs):
    if function in _CELLS:
        return _CELLS[function](*args)
    if function.has_kernel_for_dispatch_key(_COMPOSITE):  # in inference mode, autograd has not split it up
        return function._op_dk(_COMPOSITE, *args, **kwargs)
    given = _tensors([*args, *kwargs.values()])
    if not all(isinstance(tensor, OnDevice) for tensor in given):
        _check(function, args, kwargs)
    RAN[function.overloadpacket.__name__] += 1
    options = {name: "cpu" if name == "device" else _mapped(_held, value) for name, value in kwargs.items()}
    results = function(*_mapped(_held, args), **options)
    if kwargs.get("device") == torch.device("cpu"):
        return results
    if torch.Tag.inplace_view in function.tags:  # the wrapper's shape must follow
        return return_and_correct_aliasing(function, args, kwargs, args[0])
    written = {id(_held(tensor)): tensor for tensor in given}
    return _mapped(lambda result: written[id(result)] if id(result) in written else OnDevice(result), results)


def _factory(function):
    return lambda *args, **kwargs: OnDevice(function(*args, **kwargs | {"device": "cpu"}))


def _copy_from(source, target, non_blocking=False):
    _held(target).copy_(_held(source))
    return target


def _install():
    _setup_privateuseone_for_python_backend("standin")
    torch.autograd.set_multithreading_enabled(False)
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    for name in "empty.memory_format empty_strided arange arange.start arange.start_step eye eye.m linspace".split():
        packet, _, overload = name.partition(".")
        library.impl(name, _factory(getattr(getattr(aten, packet), overload or "default")), "PrivateUse1")
    library.impl("_copy_from", _copy_from, "PrivateUse1")
    for function, cell in _CELLS.items():
        library.impl(function, cell, "AutogradPrivateUse1")


@functools.cache
def _process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _install)


def _call(module, name, arguments):
    RAN.clear()
    getattr(importlib.import_module(module), name).__wrapped__(**arguments)


def with_device(test):
    """Runs the test in the process that has the device."""
    return functools.wraps(test)(
        lambda **given: _process().submit(_call, test.__module__, test.__name__, given).result()
    )


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_options():
    return {"accelerator": _Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
