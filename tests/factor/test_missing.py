import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import METHODS, RULES, assert_orthonormal, choose, distance, estimate, hide


@pytest.fixture
def truth(draw):
    return draw(150, (14, 12), (3, 2))


def test_factors_are_least_squares_on_the_cells_seen(x):
    model, gappy = tfm.hooi(x, (3, 2)), hide(x, 0.3)
    design = np.kron(*(a.cpu().numpy() for a in model.loadings))
    factors = tfm.transform(gappy, model, allow_missing=True).flatten(1).cpu()
    explained = total = 0
    for row, ours in zip((gappy - model.mean).flatten(1).cpu().numpy(), factors, strict=True):
        seen = ~np.isnan(row)
        wanted = np.linalg.lstsq(design[seen], row[seen])[0]
        np.testing.assert_allclose(ours, wanted, atol=1e-9)
        explained, total = (
            explained + np.sum((design[seen] @ wanted) ** 2),
            total + row[seen] @ row[seen],
        )
    share = tfm.explained_variance(gappy, model, allow_missing=True)
    assert share.item() == pytest.approx(explained / total)


@pytest.mark.parametrize("method", METHODS)
def test_scattered_gaps_and_late_starts(method, truth):
    gappy = hide(truth.x, 0.2)
    gappy[:50, 3:6, :4] = torch.nan
    model = estimate(method, gappy, truth.rank, allow_missing=True)
    complete = distance(estimate(method, truth.x, truth.rank), truth)
    # pairwise does not iterate, so it keeps the error of averaging over unlike stretches of time.
    assert distance(model, truth) < (0.1 if method == "pairwise" else 0.03 + 3 * complete)
    filled, hidden = tfm.impute(gappy, model), gappy.isnan()
    assert torch.equal(filled[~hidden], truth.x[~hidden])
    assert (filled - truth.x)[hidden].std() < 0.2 * truth.x.std()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", range(3))
def test_ranks_are_chosen_through_gaps(rule, seed, draw):
    x = draw(200, (20, 18), (3, 2), seed, noise_scale=1).x
    assert choose(rule, hide(x, 0.2), allow_missing=True).rank == (3, 2)


@pytest.mark.parametrize("method", METHODS)
def test_without_gaps_allowing_them_changes_nothing(method, x):
    allowed, refused = (estimate(method, x, allow_missing=flag) for flag in (True, False))
    assert_close(allowed.loadings, refused.loadings, rtol=0, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_what_is_never_observed_is_named(method, truth):
    x = truth.x.clone()
    x[[4, 9]] = x[:, 1, 2] = x[:, 5] = torch.nan
    with pytest.warns(UserWarning, match="cannot be identified") as caught:
        model = estimate(method, x, truth.rank, allow_missing=True, standardize=True)
    series, rows, times = (str(warning.message) for warning in caught)
    assert series.startswith("13 series are never observed")
    assert "(1, 2), (5, 0)" in series
    assert rows.startswith("rows 5 of mode 0 are never observed")
    assert times.startswith("time points 4, 9 have fewer than 6 cells")
    assert {warning.filename.rpartition("/")[2] for warning in caught} == {"helpers.py"}
    assert_orthonormal(model)
    with pytest.warns(UserWarning, match="time points 4, 9"):
        filled = tfm.impute(x, model)
    assert filled.isfinite().all()
    assert_close(filled[4], model.mean)


def test_an_absent_series_borrows_from_its_rows(truth):
    x = truth.x.clone()
    x[:, 1, 2] = torch.nan
    with pytest.warns(UserWarning, match="1 series"):
        model = tfm.hooi(x, truth.rank, allow_missing=True)
    paths = torch.stack([tfm.impute(x, model), truth.x - truth.noise])[..., 1, 2]
    assert torch.corrcoef(paths)[0, 1] > 0.99


def test_nothing_observed(x):
    with pytest.raises(ValueError, match="constant or missing"):
        tfm.fit(x * torch.nan, allow_missing=True)


def test_an_inf_is_no_gap(x):
    x[3, 0, 0], x[5, 1, 1] = torch.nan, torch.inf
    with pytest.raises(ValueError, match=r"inf at \(5, 1, 1\)"):
        tfm.fit(x, allow_missing=True)


def test_masked_cells_are_gaps(x):
    gappy = hide(x, 0.1).cpu()
    masked = np.ma.masked_array(x.cpu().numpy(), gappy.isnan().numpy())
    assert_close(tfm.pairwise(masked, 2).loadings, tfm.pairwise(gappy, 2).loadings)
