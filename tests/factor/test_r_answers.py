import numpy as np
import pytest
import torch

import torchtfm as tfm
from building import TESTS
from helpers import distance


@pytest.fixture(params=["matrix", "order3"])
def case(request, device):
    with np.load(TESTS / "data" / f"{request.param}.npz") as file:
        arrays = dict(file)
    rank = tuple(int(r) for r in arrays["rank"])

    def answer(name):
        return [arrays[f"{name}_{mode}"] for mode in range(len(rank))]

    return torch.from_numpy(arrays["x"]).to(device), rank, answer, arrays["missing"]


@pytest.fixture(params=["auto", "reference"], autouse=True)
def _backend(request):
    with tfm.use_backend(request.param):
        yield


@pytest.mark.parametrize(
    "name",
    [
        "hosvd",
        "hooi",
        "huber",
        *(f"{m}_lags{n}" for m in ("tipup", "topup", "itipup", "itopup") for n in (1, 2)),
    ],
)
def test_loadings(case, name):
    x, rank, answer, _ = case
    method, _, lags = name.partition("_lags")
    options = {"lags": int(lags)} if lags else {}
    if method in ("hooi", "huber", "itipup", "itopup"):
        options |= {"tol": 1e-13, "max_iter": 500}
    assert distance(getattr(tfm, method)(x, rank, **options), answer(name)) < 1e-8


def test_one_projection(case):
    x, rank, answer, _ = case
    model = tfm.iterative_projection(x, rank, start=answer("start"), max_iter=1)
    assert distance(model, answer("projection_one_step")) < 1e-8


def test_pairwise(case):
    x, rank, answer, missing = case
    x[torch.from_numpy(missing)] = torch.nan
    assert distance(tfm.pairwise(x, rank), answer("pairwise")) < 1e-8


def test_ratio_rank(case):
    assert tfm.ratio_rank(case[0]).rank == case[1]
