"""What would take a least-squares fit over is named, or withstood."""

import numpy as np
import pytest
import torch

import torchtfm as tfm
from helpers import distance, seeded
from labelling import labelled
from made_up import sales


@pytest.mark.parametrize(
    "fit",
    [
        lambda x: tfm.hooi(x, 1),
        lambda x: tfm.hooi(x, 1, standardize=True),
        lambda x: tfm.hooi(x * 1e200, 1, seasons=12),
        lambda x: tfm.hosvd(tfm.Chunked(x, memory=1 << 14), 1),
        lambda x: tfm.pairwise(np.where(x < 70, np.nan, x), 1),
        tfm.ratio_rank,
    ],
)
def test_a_wild_cell_is_named(fit):
    x = sales()
    x[50, 2, 3] = 9999
    with pytest.warns(tfm.OutlierWarning, match=r"at cell \(50, 2, 3\);.*truncated"):
        fit(x)
    tfm.truncated(x, 1)


def test_names_are_labels_or_positions_in_the_batch():
    x = torch.from_numpy(sales(60))
    x[50] *= 30
    with pytest.warns(tfm.OutlierWarning, match=r"at time \d{4}-.*huber"):
        tfm.hooi(labelled(x, "frame"), 1)
    with pytest.warns(tfm.OutlierWarning, match=r"at time \(1, 50\);"):
        tfm.hooi(torch.stack([torch.from_numpy(sales(60)), x]), 1, batch_dims=1)


@pytest.mark.parametrize(("size", "count"), [(40, 3), (15, 10), (1e6, 1)])
def test_huber_withstands_wild_times_that_share_a_pattern(size, count):
    errors = []
    for seed in range(5):
        torch.manual_seed(seed)
        made = tfm.simulate(200, (10, 8), 1, noise="independent")
        x = made.x.clone()
        x[150 : 150 + count] += size * x.std() * torch.outer(torch.randn(10), torch.randn(8))
        model = tfm.huber(x, 1)
        errors.append(float(tfm.subspace_distance(model.loadings[0], made.loadings[0])))
    assert np.median(errors) < 0.1
    assert distance(tfm.huber(tfm.Chunked(x.numpy(), memory=1 << 16), 1), model) < 1e-6


def test_unlike_units_draw_advice_to_standardize():
    x = tfm.simulate(200, (12, 5), 2, noise="independent", generator=seeded()).x
    x[:, 3, 1] = 1e3 * torch.randn(200, generator=seeded())
    with pytest.warns(tfm.DataWarning, match=r"series \(3, 1\) vary.*standardize"):
        tfm.hooi(x, 2)
    tfm.hooi(x, 2, standardize=True)
