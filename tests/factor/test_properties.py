import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtfm as tfm
from helpers import DRAWING, METHODS, RULES, choose, distance, estimate, seeded

seeds = st.integers(0, 2**32)
shapes = st.lists(st.integers(4, 8), min_size=1, max_size=3)


@pytest.mark.parametrize("method", [m for m in METHODS if m not in ("pre_averaging", "max_ratio")])
@given(seed=seeds, dims=shapes, data=st.data())
def test_permuting_a_mode_permutes_its_loadings(method, draw, seed, dims, data):
    truth = draw(40, dims, seed=seed)
    mode = data.draw(st.integers(0, len(dims) - 1))
    order = torch.randperm(dims[mode], generator=seeded(seed)).to(truth.x.device)

    def permuted(loadings):
        return [a[order] if k == mode else a for k, a in enumerate(loadings)]

    def fit(x, start):
        # Random subsets are not permuted with the data, so a start takes their place.
        return estimate(method, x, **({"start": start} if method in DRAWING else {}))

    model = fit(truth.x, truth.loadings)
    other = fit(truth.x.index_select(mode + 1, order), permuted(truth.loadings))
    assert distance(permuted(model.loadings), other) < 1e-7


@pytest.mark.parametrize("name", [*METHODS, *RULES])
@given(seed=seeds, dims=shapes, power=st.floats(-30, 30), offset=st.floats(-1e3, 1e3))
def test_scale_and_offset_change_nothing(name, draw, seed, dims, power, offset):
    x = draw(40, dims, seed=seed).x
    moved = (x + offset * torch.rand(dims, generator=seeded(seed)).to(x)) * -(10**power)
    if name in RULES:
        assert choose(name, moved).rank == choose(name, x).rank
    else:
        assert distance(estimate(name, moved), estimate(name, x)) < 1e-7


@given(seed=seeds, dims=shapes, standardize=st.booleans())
def test_transform_undoes_reconstruct(draw, seed, dims, standardize):
    truth = draw(20, dims, seed=seed)
    model = tfm.hosvd(truth.x, 2, standardize=standardize)
    again = tfm.transform(tfm.reconstruct(truth.factors, model), model)
    torch.testing.assert_close(again, truth.factors)
