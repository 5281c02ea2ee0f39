"""How a GPU's kernels are checked and chosen at first use."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import distance, seeded
from kernel_sweep import DTYPES, emulator_control
from torchtfm.ops import _autotune, _reference
from torchtfm.ops._arrays import OutOfReach
from torchtfm.ops._native import Kernels

KERNEL_WINS, TWIN_WINS = (1, 0, 3, 0), (3, 0, 1, 0)
OPS = ("moments", "fibre_sum", "projected_scatter", "eigenvalues", "eigenvectors")


def set_clock(monkeypatch, ticks):
    clock = itertools.accumulate(itertools.cycle(ticks), initial=0)
    monkeypatch.setattr(_autotune, "time", type("Clock", (), {"perf_counter": clock.__next__}))


def choices():
    return tfm.backend_info()["gpus"]["cuda:1"]


def centred(x, *axes):
    for axis in axes:
        x = x - x.mean(axis, True)
    return x


AWKWARD = {
    "centred": lambda x: centred(x, 0),
    "z-scored": lambda x: centred(x, 0) / x.std(0),
    "sums that cancel": lambda x: centred(x, 0, 1, 2),
    "far from zero": lambda x: x + 1e5,
    "next to underflow": lambda x: x * torch.finfo(x.dtype).tiny ** 0.5 / 1000,
    "overflowing": lambda x: x * torch.finfo(x.dtype).max ** 0.5 / 30,
    "one NaN": lambda x: x.index_put((torch.tensor(3),) * 3, x.new_tensor(torch.nan)),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", AWKWARD)
def test_results_that_are_only_rounding_do_not_fail_a_kernel(cuda, kind, dtype):
    x = AWKWARD[kind](torch.randn(50, 9, 40, dtype=dtype))
    with cuda, tfm.use_backend("native"):
        for op in (tfm.ops.fibre_sum, tfm.ops.projected_covariance):
            op(x.to(cuda.device), torch.ones(6, 40), 0)
        assert [choice[:7] for choice in choices().values()] == ["native:"] * 3


def test_a_first_fit_on_centred_data_keeps_every_kernel(cuda):
    x = centred(tfm.simulate(30, (9, 7)).x, 0)
    with cuda, tfm.use_backend("native"):
        tfm.fit(x.to(cuda.device))
        assert {call.split(",")[0] for call in choices()} >= {*OPS} - {"fibre_sum"}


@pytest.mark.parametrize("op", OPS)
@pytest.mark.parametrize("damage", [lambda r: r * 1.01, lambda r: r * torch.nan])
def test_a_wrong_kernel_is_caught_on_centred_data_too(cuda, monkeypatch, op, damage):
    def wrong(_, *arguments):
        result = getattr(_reference, op)(*arguments)
        return tuple(map(damage, result)) if op == "moments" else damage(result)

    x = centred(tfm.simulate(8, (9, 7)).x, 0).float()  # So short that fibre sums serve mode 0.
    wanted = tfm.iterative_projection(x, 2, generator=seeded())
    monkeypatch.setattr(Kernels, f"_{op}", wrong)
    with (
        cuda,
        pytest.warns(tfm.BackendWarning, match=f"{op} kernel and its twin disagree") as caught,
    ):
        model = tfm.iterative_projection(x.to(cuda.device), 2, generator=seeded())
    assert len(caught) == 1
    assert distance(model, wanted) < 1e-3
    assert "disagree. Please report it" in choices()["all"]


def test_a_failed_launch_warns_once_and_the_twin_runs(cuda, library):
    emulator_control(library, "fail_launches").value = 1
    x, weights = torch.randn(5, 3, 4), torch.randn(2, 4)
    with cuda, pytest.warns(tfm.BackendWarning, match="invalid configuration") as caught:
        results = [tfm.ops.fibre_sum(x.to(cuda.device), weights, 0) for _ in range(3)]
    assert len(caught) == 1
    assert_close(results, [torch.einsum("tij,bj->bti", x, weights)] * 3)
    assert "invalid configuration" in choices()["all"]


@pytest.mark.parametrize(("ticks", "choice"), [(KERNEL_WINS, "native"), (TWIN_WINS, "reference")])
def test_the_faster_of_kernel_and_twin_is_kept(cuda, library, monkeypatch, ticks, choice):
    set_clock(monkeypatch, ticks)
    launches = emulator_control(library, "launches")
    with cuda:
        x, weights = torch.randn(5, 3, 4, device=cuda.device), torch.randn(2, 4)
        tfm.ops.fibre_sum(x, weights, 0)
        launches.value = 0
        tfm.ops.fibre_sum(x, weights, 0)
    assert launches.value == (choice == "native")
    (reason,) = choices().values()
    assert reason.startswith(f"{choice}: the kernel ran at")
    assert ('use_backend("native")' in reason) == (choice == "reference")


@pytest.mark.parametrize("is_deterministic", [False, True])
def test_under_deterministic_algorithms_the_clock_has_no_say(
    cuda, monkeypatch, request, is_deterministic
):
    if is_deterministic:
        request.getfixturevalue("deterministic")
    x, results = tfm.simulate(30, (9, 7)).x, []
    for ticks in (KERNEL_WINS, TWIN_WINS):
        monkeypatch.setattr("torchtfm.ops._dispatch._devices", {})
        set_clock(monkeypatch, ticks)
        with cuda:
            results.append(tfm.fit(x.to(cuda.device), generator=seeded()).loadings[0])
    assert torch.equal(*results) == is_deterministic


def test_a_failing_twin_leaves_the_kernel_checked_on_a_part(cuda, monkeypatch):
    def twin(matrices, *which):
        if len(matrices) > 100:
            raise torch.OutOfMemoryError("out of memory\nTried to allocate")
        return eigenvalues(matrices, *which)

    eigenvalues = _reference.eigenvalues
    monkeypatch.setattr(_reference, "eigenvalues", twin)
    diagonals = torch.rand(101, 2)
    with cuda:
        largest = torch.ops.torchtfm.eigenvalues(diagonals.diag_embed().to(cuda.device), 1, 1)
    assert_close(largest, diagonals.amax(1, True))
    assert [*choices().values()] == [
        "native: checked on a part, as the twin failed (out of memory)"
    ]


def test_data_that_the_twin_refuses_settle_nothing(cuda):
    with cuda:
        matrices = torch.eye(3, device=cuda.device)[None]
        with pytest.raises(torch.linalg.LinAlgError):
            torch.ops.torchtfm.eigenvectors(matrices * torch.nan, 1)
        assert choices() == {}
        torch.ops.torchtfm.eigenvectors(matrices, 1)
    assert "the kernel ran at" in choices().popitem()[1]


def test_the_twins_take_more_matrices_than_cusolver_does(cuda):
    diagonals = torch.rand(33_000, 2) + torch.tensor([2, 0])
    with cuda, tfm.use_backend("reference"):
        matrices = diagonals.diag_embed().to(cuda.device).requires_grad_()
        values = torch.ops.torchtfm.eigenvalues(matrices, 2, 1)
        vectors = torch.ops.torchtfm.eigenvectors(matrices, 1)
        (gradient,) = torch.autograd.grad(values.sum() + vectors[:, 0].sum(), matrices)
    assert_close(values.detach(), diagonals)
    assert_close(gradient, torch.eye(2).expand_as(gradient))


def test_sizes_out_of_reach_go_to_the_twin(cuda, library):
    matrix = torch.diag(torch.arange(257.0))[None]
    with pytest.raises(OutOfReach):
        Kernels(library, 0).run("eigenvalues", matrix, 1, 1)
    with cuda, tfm.use_backend("native"):
        values = torch.ops.torchtfm.eigenvalues(matrix.to(cuda.device), 2, 1)
    assert values.tolist() == [[256, 255]]
    assert [*choices().values()] == ["reference: the kernels leave this to the twin"]
