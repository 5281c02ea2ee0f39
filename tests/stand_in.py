"""A device that is not there. Its tensors are CPU tensors that say, and act as if, they were on it.

It refuses what the real device would refuse, and counts what would be costly there. It knows only
what PyTorch's source and documentation say, and nothing of speed.
"""

import contextlib
import functools
import re
import sys
from collections import Counter
from importlib.resources import files
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchtfm.ops._registration import implementation

# On CUDA these read a value, an error code or the size of their result back to the host.
WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh"),
    *("_linalg_svd", "linalg_pinv", "linalg_eig", "_linalg_eigvals", "linalg_lstsq"),
    *("cholesky_solve", "cholesky_inverse"),
}
UNLAUNCHED = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "promote_types"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addbmm", "mv", "addmv", "convolution", "linalg_pinv"}
# MPS has these, but they fail on large matrices.
FRAGILE_ON_MPS = {"linalg_qr", "_linalg_svd", "linalg_pinv"}
FROM_HOST_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
HAS_FP32_PRECISION = hasattr(torch.backends.mkldnn, "matmul")  # From torch 2.9.
INDEXING = {"__getitem__", "__setitem__"}


def tensors_in(*values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(*value)
    return found


def is_placed(tensor):
    with torch._C.DisableTorchFunction():
        return hasattr(tensor.untyped_storage(), "on_stand_in")


def place(result):
    with torch._C.DisableTorchFunction():
        for tensor in tensors_in(result):
            tensor.untyped_storage().on_stand_in = True
    return result


@functools.cache
def is_composite(operator):
    return torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), COMPOSITE)


@functools.cache
def lacking_on_mps():
    """The operators to which PyTorch's own table gives kernels, but none for MPS."""
    table = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry.partition("(")[0]: entry for entry in table.split("\n- func: ")[1:]}

    def lacks(entry):
        if re.search(r"^ +[\w, ]*\b(MPS|Composite\w+)\b[\w, ]*:", entry, re.MULTILINE):
            return False
        delegate = re.search(r"structured_delegate: (\S+)", entry)
        return lacks(entries[delegate[1]]) if delegate else "dispatch:" in entry

    in_torch_2_13 = {"aten::_linalg_eigh", "aten::_linalg_svd"}
    return in_torch_2_13 | {f"aten::{name}" for name, entry in entries.items() if lacks(entry)}


class StandIn:
    """A context in which `device` exists. `waits` and `ops` are counted by place and by name."""

    def __init__(self, device):
        self.device = torch.device(device)
        self.is_working = False  # Is the call now running on the device? None: ask its operands.
        self._modes = _Operators(self), _Functions(self)
        self.reset()

    def reset(self):
        self.waits, self.ops, self.refused, self.tf32_products = (Counter() for _ in range(4))
        self.downloaded = 0  # Elements.
        self.is_busy = False  # Whether work was queued since the last wait.

    def __enter__(self):
        for mode in self._modes:
            mode.__enter__()
        return self

    def __exit__(self, *error):
        for mode in reversed(self._modes):
            mode.__exit__(*error)

    def wait(self):
        self.waits[_caller()] += 1
        self.is_busy = False

    def holds(self, device):
        device = torch.device(device)
        assert device.type == "cpu" or device.index in (None, self.device.index), device
        return device.type == self.device.type

    def check_dtypes(self, result):
        is_wide = (t.dtype in (torch.float64, torch.complex128) for t in tensors_in(result))
        if self.device.type == "mps" and any(is_wide):
            raise TypeError("the MPS framework doesn't support float64")
        return result


def pretend_to_torch(stand_in, monkeypatch):
    """What PyTorch would say of the card, and its ways to wait for it."""
    card = SimpleNamespace(name="stand-in", major=8, minor=9, total_memory=24 << 30)
    answers = {
        "cuda.current_stream": SimpleNamespace(cuda_stream=77),
        "cuda.get_device_properties": card,
        "cuda.get_device_capability": (card.major, card.minor),
        "accelerator.is_available": True,
        "accelerator.current_accelerator": torch.device(stand_in.device.type),
    }
    for name, answer in answers.items():
        monkeypatch.setattr(f"torch.{name}", lambda *_, answer=answer, **__: answer)
    for name in ("cuda", "accelerator"):
        monkeypatch.setattr(f"torch.{name}.synchronize", lambda _: stand_in.wait())


def is_tf32_on():
    if HAS_FP32_PRECISION:
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    return torch.backends.cuda.matmul.allow_tf32


@contextlib.contextmanager
def tf32():
    if HAS_FP32_PRECISION:
        with torch.backends.flags(fp32_precision="tf32"):
            yield
        return
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def _redispatch(func, types, args, kwargs):
    """Runs `grad` or `backward` without handing it to the active mode again."""
    if hasattr(torch.overrides, "redispatch_function"):
        return torch.overrides.redispatch_function(func, types, args, kwargs)
    with (
        mock.patch("torch.autograd.has_torch_function", return_value=False),
        mock.patch("torch._tensor.has_torch_function_unary", return_value=False),
    ):
        return func(*args, **kwargs)


def _caller():
    frame = sys._getframe()
    while frame and not frame.f_globals["__name__"].startswith("torchtfm."):
        frame = frame.f_back
    while frame and frame.f_globals["__name__"].startswith("torchtfm._base."):
        frame = frame.f_back
    return frame.f_code.co_qualname.partition(".<")[0] if frame else "elsewhere"


class _Functions(TorchFunctionMode):
    """Where tensors are, and their moves."""

    def __init__(self, stand_in):
        super().__init__()
        self._stand_in = stand_in

    def __torch_function__(self, func, types, args=(), kwargs=None):
        stand_in, kwargs, name = self._stand_in, dict(kwargs or {}), func.__name__
        if name == "__get__":
            return self._attribute(func, args[0])
        if name in ("to", "cpu", "cuda"):
            return self._move(args[0], *(args[1:] if name == "to" else [name]), **kwargs)
        tensors = tensors_in(*args, *kwargs.values())
        placed = [is_placed(tensor) for tensor in tensors]
        if name in ("numpy", "__array__", "tolist") and placed[0]:
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError(f"can't convert {stand_in.device} device type tensor to numpy")
            return func(self._move(args[0], "cpu"), *args[1:], **kwargs)

        is_on_device = any(placed)
        if kwargs.get("device") is not None:
            is_on_device, kwargs["device"] = stand_in.holds(kwargs["device"]), "cpu"
        if is_on_device:
            self._check_operands(name, args, tensors, placed)
        was_working, stand_in.is_working = stand_in.is_working, is_on_device
        try:
            data = args[name == "new_tensor"] if name in FROM_HOST_DATA else None
            if is_on_device and data is not None and not any(map(is_placed, tensors_in(data))):
                stand_in.is_working = False
                stand_in.wait()
                return stand_in.check_dtypes(place(func(*args, **kwargs).clone()))
            if name in ("grad", "backward"):  # Our gradients are Python, which must see the device.
                stand_in.is_working = None
                with self:
                    return _redispatch(func, types, args, kwargs)
            result = func(*args, **kwargs)
            return stand_in.check_dtypes(result) if is_on_device else result
        finally:
            stand_in.is_working = was_working

    def _check_operands(self, name, args, tensors, placed):
        """Single numbers may stay on the host. Indices and copies cross over, with a wait."""
        on_host = [t for t, there in zip(tensors, placed, strict=True) if t.ndim and not there]
        if name in INDEXING:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            on_host += [part for part in index if isinstance(part, list) or hasattr(part, "flags")]
        if not on_host or name in FROM_HOST_DATA or name.endswith("_as"):
            return
        if name == "copy_" or (name in INDEXING and placed[0]):
            return self._stand_in.wait()
        raise RuntimeError(f"{name} expected all tensors to be on the same device")

    def _attribute(self, func, tensor):
        name, device = func.__self__.__name__, self._stand_in.device
        if name in ("device", "is_cpu", "is_cuda", "is_mps") and is_placed(tensor):
            return device if name == "device" else name == f"is_{device.type}"
        return func(tensor)

    def _move(self, tensor, *args, copy=False, **kwargs):
        stand_in, was_there = self._stand_in, is_placed(tensor)
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        if args and isinstance(args[0], Tensor):
            is_there = is_placed(args[0])
        else:
            is_there = was_there if device is None else stand_in.holds(device)
        if was_there != is_there:
            assert not non_blocking or (is_there and stand_in.device.type == "cuda"), "a race"
            if tensor.numel() and not non_blocking:
                stand_in.wait()
            stand_in.downloaded += tensor.numel() * was_there
        was_working, stand_in.is_working = stand_in.is_working, is_there and was_there
        try:
            options = {"memory_format": layout} if layout else {}
            moved = tensor.to(dtype or tensor.dtype, copy=copy or was_there != is_there, **options)
        finally:
            stand_in.is_working = was_working
        if was_there != is_there and moved.requires_grad:
            moved.register_hook(lambda grad: grad.to(stand_in.device if was_there else "cpu"))
        return stand_in.check_dtypes(place(moved)) if is_there else moved


class _Operators(TorchDispatchMode):
    """What the device runs."""

    def __init__(self, stand_in):
        super().__init__()
        self._stand_in = stand_in

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and the guard against it is slow.

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        stand_in, kwargs, name = self._stand_in, kwargs or {}, func.overloadpacket.__name__
        is_working = stand_in.is_working
        if not (any(map(is_placed, tensors_in(args))) if is_working is None else is_working):
            return func(*args, **kwargs)
        if func.namespace == "torchtfm":
            with stand_in:
                return implementation(name, *args)
        if is_composite(func):  # Inference mode has not taken it apart.
            with self:
                return func._op_dk(COMPOSITE, *args, **kwargs)
        self._refuse(func, name.rstrip("_"), args)
        if name in WAITING or self._counts_its_result(func, name, args, kwargs):
            stand_in.wait()
        if name.rstrip("_") in PRODUCTS and args[0].dtype == torch.float32:
            stand_in.tf32_products[_caller()] += is_tf32_on()
        result = func(*args, **kwargs)
        if func.is_view:
            return result
        stand_in.ops[name] += name not in UNLAUNCHED
        stand_in.is_busy = True
        return result if func._schema.is_mutable else place(result)

    def _counts_its_result(self, func, name, args, kwargs):
        if name in ("index", "index_put_", "index_put"):
            return any(index.dtype == torch.bool for index in tensors_in(args[1]))
        is_sized = kwargs.get("output_size") is not None
        return (name == "repeat_interleave" and not is_sized) or func.name() == "aten::nanmedian"

    def _refuse(self, func, name, args):
        stand_in = self._stand_in
        if stand_in.device.type == "mps" and name in FRAGILE_ON_MPS:
            raise RuntimeError(f"{name}: invalid buffer size")
        if stand_in.device.type == "mps" and func.name() in lacking_on_mps():
            stand_in.refused[name] += 1
            raise NotImplementedError(f"{func.name()} is not implemented for the MPS device")
        if name in ("_linalg_eigh", "linalg_pinv") and args[0].shape[:-2].numel() > 32_000:
            raise torch.linalg.LinAlgError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")
        if stand_in.device.type == "cuda" and torch.are_deterministic_algorithms_enabled():
            has_indices = name in ("median", "nanmedian", "kthvalue") and len(args) > 1
            is_scan = name == "cumsum" and args[0].is_floating_point()
            if has_indices or is_scan or name in ("put", "histc", "bincount"):
                raise RuntimeError(f"{func.name()} does not have a deterministic implementation")
