import math

import numpy as np
import pytest
import torch

import literal
import torchtfm as tfm
from helpers import IN_DOUBT, distance, seeded


def lagged_matrix(x, mode, lags, statistic):
    rows = np.array([np.array(literal.fibres(point, mode)).T for point in x - x.mean(0)])
    total = 0
    for lag in range(1, lags + 1):
        pattern = "tif,tjf->ij" if statistic == "tipup" else "tif,tjg->ifjg"
        moment = np.einsum(pattern, rows[:-lag], rows[lag:]).reshape(rows.shape[1], -1)
        total = total + moment @ moment.T / (len(x) - lag) ** 2
    return total


@pytest.mark.parametrize("statistic", ["tipup", "topup"])
@pytest.mark.parametrize("n_times", [20, 150])  # TOPUP has one route for T < d, and one for T > d.
def test_one_shot_forms_are_their_formulas(statistic, n_times, draw):
    x = draw(n_times, (12, 9), (3, 2), noise_scale=1).x
    options = {"lags": 3, "statistic": statistic, "iterate": False}
    ratio, ic = tfm.ratio_rank(x, **options), tfm.ic_rank(x, nu=0.2, **options)
    model = getattr(tfm, statistic)(x, 2, lags=3)
    for mode, size in enumerate(model.dims):
        matrix = lagged_matrix(x.cpu().numpy(), mode, 3, statistic)
        values, limit = np.linalg.eigvalsh(matrix)[::-1], math.ceil(size / 3)
        np.testing.assert_allclose(model.eigenvalues[mode].cpu(), values, atol=1e-9 * values[0])
        assert distance([model.loadings[mode]], [literal.leading(matrix, 2)]) < 1e-9
        assert ratio.rank[mode] == 1 + np.argmin(values[1 : limit + 1] / values[:limit])
        penalty = values[0] / ic.spectra[mode][0].item()
        assert ic.rank[mode] == np.argmin(
            [values[j:].sum() + j * penalty for j in range(limit + 1)]
        )
        # The noise has unit variance, which the rule must estimate.
        at_unit_variance = 3 * 108**1.6 / n_times * math.log(108 * n_times / (108 + n_times))
        assert 0.5 < penalty / at_unit_variance < 1.3
    assert ratio.path == (ratio.rank,)


@pytest.mark.parametrize("rule", [tfm.ratio_rank, tfm.ic_rank])
@pytest.mark.parametrize("statistic", ["tipup", "topup"])
def test_iterated_forms_find_the_rank(rule, statistic, draw):
    evidence = rule(draw(300, (18, 15), (3, 2), noise_scale=1).x, statistic=statistic)
    assert evidence.rank == evidence.path[-1] == (3, 2)
    assert len(evidence.path) > 1


@pytest.mark.parametrize("dims", [(300,), (300, 4)])
def test_the_end_of_a_short_series_spectrum_is_not_its_rank(dims, draw):
    assert tfm.ratio_rank(draw(40, dims, 1, noise_scale=1).x).rank == (1,) * len(dims)


@pytest.mark.parametrize("setting", ["Ia", "IIb", "IIIa", "IIIb"])
def test_contrast_finds_weak_factors(setting, device):
    series = [tfm.simulate_setting(setting, device=device).x for _ in range(5)]
    assert [tfm.contrast_rank(x).rank for x in series] == [(2, 2)] * 5


def test_contrast_finds_most_weak_factors_in_small_matrices():
    series = [tfm.simulate_setting("IIb", 200, (10, 10), generator=seeded(s)).x for s in range(40)]
    assert [tfm.contrast_rank(x, generator=seeded()).rank for x in series].count((2, 2)) > 24


def test_contrast_grows_past_its_first_size(draw):
    x = draw(100, (30, 30), (2, 6), noise_scale=1).x
    assert tfm.contrast_rank(x).rank == (2, 6)
    with pytest.warns(UserWarning, match="max_rank=3 may limit the rank of mode 1"):
        assert tfm.contrast_rank(x, max_rank=3).rank[1] == 3


@pytest.mark.parametrize(
    ("rule", "noise"),
    [("contrast", "independent"), ("contrast", "correlated"), ("ic", "independent")],
)
def test_pure_noise_has_rank_zero_and_fit_says_so(rule, noise, draw):
    x = draw(100, (40, 40), noise=noise).noise
    with pytest.warns(UserWarning, match=f"the {rule} rule found no factor in mode 0, 1"):
        model = tfm.fit(x, rule, generator=seeded())
    assert (model.rank_estimate.rank, model.rank) == ((0, 0), (1, 1))


@IN_DOUBT
def test_whitened_beats_its_rivals_on_weak_factors(device):
    truths = [tfm.simulate_setting("IIIb", device=device) for _ in range(9)]
    errors = {
        method: np.median([distance(tfm.fit(t.x, 2, method=method), t) for t in truths])
        for method in ("whitened", "hooi", "iterative_projection")
    }
    assert errors.pop("whitened") < 0.6 * min(errors.values())


def test_truncated_is_hooi_on_clamped_data_and_resists_spikes(device):
    truth = tfm.simulate_setting("Ia", device=device)
    spiked = truth.x + 100 * (torch.rand(truth.x.shape) < 0.01).to(device)
    array = spiked.cpu().numpy()
    median = np.median(array, 0)
    bound = 3 * 1.4826 * np.median(np.abs(array - median), 0)
    model = tfm.truncated(spiked, 2)
    assert distance(model, tfm.hooi(array.clip(median - bound, median + bound), 2)) < 1e-9
    clean = distance(tfm.hooi(truth.x, 2), truth)
    assert distance(model, truth) < 1.25 * clean < distance(tfm.hooi(spiked, 2), truth)


@pytest.mark.parametrize(
    ("dims", "rank"), [((40,), (3,)), ((20, 15), (1, 4)), ((12, 15, 10), (2, 3, 1))]
)
def test_validation_finds_the_rank(dims, rank, draw):
    samples = [draw(150, dims, rank, seed, noise_scale=1).x for seed in range(200, 205)]
    assert [tfm.validation_rank(x, generator=seeded()).rank for x in samples] == [rank] * 5
    assert max(tfm.validation_rank(samples[0], max_rank=2).rank) == 2
