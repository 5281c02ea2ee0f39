import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide
from made_up import sales


@pytest.fixture(scope="module")
def x():
    return torch.from_numpy(sales(300))


@pytest.fixture(scope="module")
def model(x):
    return tfm.fit_dynamics(x[:200])


def test_scores_of_clean_data_are_standard_normal(x, model):
    scores = tfm.anomalies(x, model)[200:]
    assert float(scores.mean()) == pytest.approx(0, abs=0.1)
    assert float(scores.std()) == pytest.approx(1, abs=0.12)
    assert scores.abs().max() < 4.5


@pytest.mark.parametrize("value", [0, 60, 150, 9999, -1e9])
@pytest.mark.parametrize("is_fitted", [True, False])
def test_a_wild_cell_stands_out_alone_and_leaves_no_echo(x, model, value, is_fitted):
    spoilt = x.clone()
    spoilt[250, 2, 3] = x[250, 2, 3] * value / 100
    scores = tfm.anomalies(spoilt, model if is_fitted else None)[30:]
    assert (scores.abs() > 4.5).nonzero().tolist() == [[220, 2, 3]]
    assert scores[220, 2, 3].sign() == np.sign(value - 100)


def test_a_shock_that_all_share_is_explained_but_not_the_cell_that_misses_it(x, model):
    spoilt = x.clone()
    spoilt[250] -= 25
    spoilt[250, 0, 0] += 25
    assert (tfm.anomalies(spoilt, model)[250].abs() > 4).nonzero().tolist() == [[0, 0]]


def test_no_score_depends_on_later_times(x, model):
    gappy = hide(x, 0.1)
    changed = gappy.clone()
    changed[260:] = 1e5 * torch.randn(40, 6, 5)
    scores = tfm.anomalies(gappy, model)
    assert torch.equal(scores.isnan(), gappy.isnan())
    for other in changed, gappy[:260]:
        found = tfm.anomalies(other, model)[:260]
        assert_close(found, scores[:260], rtol=0, atol=0.02, equal_nan=True)


def test_a_launch_is_a_surprise_only_once(x):
    launched = x.clone()
    launched[:288, 1, 1] = 0
    assert (tfm.anomalies(launched)[30:].abs() > 4.5).nonzero().tolist() == [[258, 1, 1]]


def test_a_covariate_explains_its_peak(x):
    offer = torch.rand(300, 6, 5) < 0.03
    assert tfm.anomalies(x + 60 * offer, covariates={"offer": offer})[30:].abs().max() < 5


def test_bad_input_is_refused(x, model):
    with pytest.raises(TypeError, match="must be a Dynamics"):
        tfm.anomalies(x, tfm.hooi(x, 1))
    with pytest.raises(ValueError, match=r"shape \(T, 6, 5\)"):
        tfm.anomalies(x[:, :3], model)
    with pytest.raises(ValueError, match="seasons cannot be given"):
        tfm.anomalies(x, model, seasons=12)


def test_the_plot_rings_what_is_beyond_the_threshold(x, model):
    spoilt = x.clone()
    spoilt[250, 2, 3] = 0
    ax = tfm.plot.anomalies(spoilt, tfm.anomalies(spoilt, model), threshold=6).axes[0]
    assert ax.get_title("left") == "x[2, 3]"
    assert ax.lines[1].get_xydata().tolist() == [[250, 0]]
