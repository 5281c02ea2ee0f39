"""PyTorch's global settings are never changed, and its coarse products never used."""

import contextlib
import threading

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchtfm as tfm
from building import run_python
from every_call import CALLS, Data, tensors_of
from helpers import IN_DOUBT
from stand_in import HAS_FP32_PRECISION
from torchtfm._base import context, precision

BACKENDS = torch.backends
MATMULS = (BACKENDS.cuda.matmul, BACKENDS.mkldnn.matmul) if HAS_FP32_PRECISION else ()
FROM_2_9 = pytest.mark.skipif(not HAS_FP32_PRECISION, reason="this torch has no fp32_precision")


def settings():
    """Each setting, or the error that reading it gives once the two interfaces are mixed."""
    getters = [
        torch.get_float32_matmul_precision,
        lambda: BACKENDS.cuda.matmul.allow_tf32,
        lambda: [part.fp32_precision for part in (BACKENDS, BACKENDS.cudnn, *MATMULS) if MATMULS],
        torch.are_deterministic_algorithms_enabled,
        torch.get_default_dtype,
        torch.get_num_threads,
    ]
    found = []
    for getter in getters:
        try:
            found.append(getter())
        except RuntimeError:
            found.append(RuntimeError)
    return found


@contextlib.contextmanager
def chosen(choose):
    before = [matmul.fp32_precision for matmul in MATMULS]
    choose()
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        for matmul, value in zip(MATMULS, before, strict=True):
            matmul.fp32_precision = value


WAYS = {
    "allow_tf32": lambda: chosen(lambda: setattr(BACKENDS.cuda.matmul, "allow_tf32", True)),
    "medium": lambda: chosen(lambda: torch.set_float32_matmul_precision("medium")),
    "fp32_precision": lambda: chosen(lambda: setattr(MATMULS[0], "fp32_precision", "tf32")),
    "flags": lambda: BACKENDS.flags(fp32_precision="tf32"),
}


class Meanwhile(TorchFunctionMode):
    """Runs a function in another thread, between the operations of a fit."""

    def __init__(self, function):
        super().__init__()
        self.function, self.results = function, []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ != "__get__":
            thread = threading.Thread(target=lambda: self.results.append(self.function()))
            thread.start()
            thread.join()
        return func(*args, **(kwargs or {}))


@IN_DOUBT
@pytest.mark.parametrize(
    "way",
    [
        "allow_tf32",
        "medium",
        *(pytest.param(way, marks=FROM_2_9) for way in ("fp32_precision", "flags")),
    ],
)
def test_another_thread_sees_its_own_settings_throughout(way, cuda):
    with WAYS[way](), cuda, tfm.use_backend("reference"):
        x, before = torch.randn(20, 4, 3, device=cuda.device), settings()
        with Meanwhile(settings) as others:
            tfm.fit(x, 1), tfm.fit(x.cpu(), 1)
        assert len(others.results) > 100
        assert all(found == before for found in [*others.results, settings()])
    assert cuda.ops["bmm"] > 0 == cuda.tf32_products.total()


@FROM_2_9
def test_a_change_that_another_thread_makes_during_a_fit_stays(x):
    changes = iter([None] * 10 + ["highest"])

    def change():
        if value := next(changes, None):
            torch.set_float32_matmul_precision(value)

    with WAYS["medium"]():
        with Meanwhile(change):
            tfm.hooi(x, 1)
        assert [matmul.fp32_precision for matmul in MATMULS] == ["ieee", "ieee"]


@FROM_2_9
def test_tf32_ends_with_the_block_that_asked_for_it():
    # In a new process, as no getter tells a setting that is inherited from one that is not.
    script = """
import torch, torchtfm as tfm
with torch.backends.flags(fp32_precision="tf32"):
    tfm.fit(torch.randn(20, 4, 3), 1)
print(torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision)
"""
    assert run_python("-c", script).stdout.split() == ["none", "none"]


def test_tracers_work_while_coarse_products_are_allowed():
    def total(x):
        return tfm.ops.projected_covariance(x, x.new_ones(2, 3), 0).sum()

    x = torch.randn(9, 4, 3, requires_grad=True)
    precision._cpu_obeys.cache_clear()
    with WAYS["medium"]():
        with FakeTensorMode():
            assert total(torch.empty(9, 4, 3)).shape == ()
        compiled = torch.compile(total, backend="aot_eager", fullgraph=True)
        assert_close(torch.autograd.grad(compiled(x), x), torch.autograd.grad(total(x), x))


@pytest.mark.parametrize("name", ["fit", "whitened", "gradients", "predict"])
def test_a_cpu_with_coarse_products_gives_the_same_answers(name, monkeypatch):
    wanted = tensors_of(CALLS[name](Data("cpu")))
    monkeypatch.setattr(context, "has_coarse_products", lambda _: True)
    assert_close(tensors_of(CALLS[name](Data("cpu"))), wanted, rtol=1e-3, atol=1e-4)


@FROM_2_9
def test_the_one_setting_of_torch_before_2_9_is_read(monkeypatch):
    monkeypatch.delattr(type(BACKENDS.mkldnn), "matmul")
    monkeypatch.setattr(precision, "_cpu_obeys", lambda *_: True)
    for setting, is_coarse in (("highest", False), ("high", True), ("medium", True)):
        monkeypatch.setattr(torch, "get_float32_matmul_precision", lambda setting=setting: setting)
        assert precision.has_coarse_products(torch.device("cpu")) == is_coarse
