"""Every function on stand-ins for CUDA and for MPS. Nothing here runs on a real GPU."""

import functools
import inspect
import pickle
import re

import pytest
import torch
from torch.testing import assert_close

import every_call
import torchtfm as tfm
from every_call import CALLS, Data, tensors_of
from helpers import IN_DOUBT, seeded
from stand_in import lacking_on_mps, tf32
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.order import lower_median

EVERY_CALL = pytest.mark.parametrize("name", CALLS)
pytestmark = IN_DOUBT


@functools.cache
def on_the_cpu(name):
    return tensors_of(CALLS[name](Data("cpu")))


def run_on(stand_in, name):
    with stand_in:
        results = tensors_of(CALLS[name](Data(stand_in.device)))
        assert {tensor.device for tensor in results} == {stand_in.device}
    return results


def assert_like_the_cpu(results, name, share):
    for ours, wanted in zip(results, on_the_cpu(name), strict=True):
        size = float(wanted.nan_to_num().abs().max())
        assert_close(ours, wanted, rtol=0, atol=share * size, equal_nan=True)


@EVERY_CALL
def test_on_cuda_with_tf32_and_deterministic_algorithms(name, cuda, deterministic):
    with tf32(), tfm.use_backend("reference"):
        results = run_on(cuda, name)
    assert not +cuda.tf32_products
    # Rounding can flip a basis vector, and the gap filler's draws then differ by their own size.
    # It also sends the training of a network down another path.
    shares = {"impute": 0.03, "sample_gaps": 0.3, "effects": 0.03}
    assert_like_the_cpu(results, name, shares.get(name, 1e-3))


@EVERY_CALL
def test_on_mps_through_the_cpu_for_what_it_lacks(name, mps):
    assert_like_the_cpu(run_on(mps, name), name, 0.03 if name == "effects" else 1e-3)


@EVERY_CALL
def test_deterministic_algorithms_give_the_same_bits(name, request):
    wanted = on_the_cpu(name)
    request.getfixturevalue("deterministic")
    assert_close(tensors_of(CALLS[name](Data("cpu"))), wanted, rtol=0, atol=0, equal_nan=True)


def test_no_public_function_is_left_out():
    listed = " ".join([*CALLS, *re.findall(r"tfm\.(\w+)", inspect.getsource(every_call))]).split()
    functions = {name for name in tfm.__all__ if inspect.isfunction(getattr(tfm, name))}
    never_compute = {"backend_info", "use_backend", "from_frame", "read_french", "load", "save"}
    assert functions - set(listed) == never_compute


def test_the_stand_ins_refuse_what_the_devices_would(cuda, mps, deterministic):
    with cuda, tf32():
        x = torch.ones(2, 2, device=cuda.device)
        for refused in (lambda: x + torch.ones(2), lambda: x.median(0), lambda: x.cumsum(0)):
            with pytest.raises(RuntimeError, match="same device|deterministic"):
                refused()
        assert float((x @ x)[x > 0].sum()) == 8
    assert (cuda.waits.total(), cuda.tf32_products.total()) == (2, 1)
    with mps:
        x = torch.eye(2, device=mps.device)
        with pytest.raises(TypeError, match="float64"):
            x.double()
        with pytest.raises(NotImplementedError):
            torch.linalg.eigh(x)
        with pytest.raises(RuntimeError, match="buffer size"):
            torch.linalg.qr(x)
    assert "aten::mm" not in lacking_on_mps()


def test_mps_takes_what_is_float64_elsewhere(mps, x):
    x = x.cpu()
    counts, model, dynamics = x.round().long(), tfm.fit(x), tfm.fit_dynamics(x, ())
    with mps:
        single = x.float().to(mps.device)
        results = [
            tfm.hosvd(counts.to(mps.device), 1).mean,
            tfm.hosvd(tfm.Chunked(x.numpy(), device=mps.device), 1).mean,
            tfm.simulate(5, (3, 2), device=mps.device).x,
            tfm.transform(single, model),
            tfm.forecast(single, dynamics, 2),
            tfm.forecast(single, dynamics.to(mps.device, torch.float32), 2),
        ]
        assert {(one.device, one.dtype) for one in results} == {(mps.device, torch.float32)}
        huge = tfm.hosvd(single * 1e25, 1).eigenvalues[0]  # float32 cannot hold these.
        assert huge.is_cpu
    assert_close(huge, tfm.hosvd(x * 1e25, 1).eigenvalues[0], rtol=1e-3, atol=0)
    assert "no kernels for mps" in tfm.backend_info()["gpus"]["mps:0"]["all"]


def test_models_move_whole(cuda, x, tmp_path):
    x = x.cpu()
    models = tfm.fit(x, standardize=True, seasons=4), tfm.fit_dynamics(x, 4, covariates=x[:, 0, 0])
    with cuda:
        for model in models:
            there = model.to(cuda.device)
            assert {tensor.device for tensor in tensors_of(there)} == {cuda.device}
            tfm.save(there, tmp_path / "model")
            for back in (there.to("cpu"), tfm.load(tmp_path / "model")):
                assert all(tensor.is_cpu for tensor in tensors_of(back))
                assert_close(tensors_of(back), tensors_of(model), rtol=0, atol=0)
    evidence = pickle.loads(pickle.dumps(models[0].to(torch.float32))).rank_estimate
    assert (evidence.spectra[0].dtype, evidence.votes[0].dtype) == (torch.float32, torch.int64)


def test_a_gpus_medians_and_running_sums_are_torchs(cuda, deterministic):
    values = torch.randn(4, 37, generator=seeded()).round(decimals=1)
    gappy = values.where(torch.rand(4, 37) < torch.tensor([[1], [0.5], [0.1], [0]]), torch.nan)
    gappy[1, :2] = torch.inf
    with cuda:
        medians = [lower_median(gappy.to(cuda.device), axis) for axis in (0, 1)]
        sums = [running_sums_(values[:, :n].to(cuda.device)) for n in (1, 2, 32, 33, 37)]
    assert_close(medians, [gappy.nanmedian(axis, True)[0] for axis in (0, 1)], equal_nan=True)
    assert_close(sums, [values[:, :n].cumsum(1) for n in (1, 2, 32, 33, 37)])


def test_regress_out_keeps_to_cusolvers_batch_limit(cuda):
    x, market = torch.randn(12, 200, 200, dtype=torch.float64), torch.randn(12, dtype=torch.float64)
    x[0, 0, 0] = torch.nan
    with cuda:
        found = tfm.regress_out(x.to(cuda.device), market.to(cuda.device), allow_missing=True).cpu()
    assert_close(found[:, 1:], tfm.regress_out(x[:, 1:], market))


def test_collinear_covariates_get_float32s_cut_off_under_tf32(cuda):
    x, market = torch.randn(50, 4, 3), torch.randn(50, 2)
    both = torch.cat([market, market.sum(1, keepdim=True)], 1)
    with cuda, tf32():
        found = tfm.regress_out(x.to(cuda.device), both.to(cuda.device)).cpu()
    assert_close(found, tfm.regress_out(x, market), rtol=0, atol=1e-4)
