"""A `TensorAR`'s standard errors, order, noise covariance and summary."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from benchmarks.tasks.dynamic import Design, autoregression
from building import TESTS
from helpers import hide, persistent
from labelling import labelled


def series(*design, seed=0, **options):
    return torch.tensor(autoregression(Design(*design, **options), np.random.default_rng(seed)).x)


def test_they_are_those_of_tensorts(device):
    peer = np.load(TESTS / "data" / "tensorts_errors.npz")
    x = torch.tensor(peer["x"], device=device)
    first, second = tfm.standard_errors(x, tfm.tensor_ar(x)).coefficients[0]
    size = np.linalg.norm(peer["A"])  # It scales A by its top singular value.
    np.testing.assert_allclose(first.cpu() * size, peer["sd_A"], rtol=1e-8)
    np.testing.assert_allclose(second.cpu() / size, peer["sd_B"], rtol=1e-8)


def literal_errors(x, model, weight):
    """The sandwich, with each Jacobian from autograd."""
    lags, rows = model.lags, (x - model.mean).flatten(1)
    matrices = [a for lag in model.coefficients for a in lag]
    order, sizes = len(model.dims), [a.numel() for a in matrices]
    past = torch.stack([rows[lags - 1 - p : len(rows) - p] for p in range(lags)])

    def fitted(flat):
        own = [part.view(a.shape) for part, a in zip(flat.split(sizes), matrices, strict=True)]
        products = [functools.reduce(torch.kron, own[p * order :][:order]) for p in range(lags)]
        return sum(values @ product.T for values, product in zip(past, products, strict=True))

    flat = torch.cat([a.flatten() for a in matrices])
    jacobians, errors = torch.func.jacfwd(fitted)(flat), rows[lags:] - fitted(flat)[:-1]
    fixed = torch.block_diag(
        *(a.view(1, -1) * (n % order < order - 1) for n, a in enumerate(matrices))
    )
    weighed = weight @ jacobians
    inverse = torch.linalg.inv((jacobians.mT @ weighed).sum(0) + fixed.T @ fixed)
    if rows.shape[1] <= 64:
        middle = (weighed.mT @ (errors.T @ errors / len(errors)) @ weighed).sum(0)
    else:
        scores = (errors[:, None] @ weighed[:-1])[:, 0]
        middle = scores.T @ scores / (1 - len(flat) / errors.numel())
    return (inverse @ middle @ inverse).diagonal().sqrt()


def likelihood_weight(x, model):
    """By the flip-flop of the two modes' covariances."""
    (a, b), rows = model.coefficients[0], x - model.mean
    errors, right = rows[1:] - a @ rows[:-1] @ b.T, torch.eye(len(b)).double()
    for _ in range(30):
        left = (errors @ right @ errors.mT).mean(0).inverse()
        right = (errors.mT @ left @ errors).mean(0).inverse()
    return torch.kron(left.contiguous(), right.contiguous())


def flat(errors):
    return torch.cat([part.flatten() for lag in errors.coefficients for part in lag])


@pytest.mark.parametrize(
    ("shape", "lags", "method"),
    [
        ((120, 3, 4), 2, "lse"),
        ((90, 2, 3, 2), 1, "lse"),
        ((50, 9, 8), 1, "lse"),
        ((120, 4, 3), 1, "mle"),
        ((50, 9, 8), 1, "mle"),
    ],
)
def test_they_are_the_sandwich(shape, lags, method):
    x = series(shape, lags)
    model = tfm.tensor_ar(x, lags, method=method)
    weight = likelihood_weight(x, model) if method == "mle" else torch.eye(x[0].numel()).double()
    found, share = flat(tfm.standard_errors(x, model)), 1e-3 if method == "mle" else 1e-8
    assert_close(found, literal_errors(x, model, weight), rtol=share, atol=0)
    chunked = tfm.Chunked(x.numpy(), memory=1 << 16)
    assert_close(flat(tfm.standard_errors(chunked, model)), found)


def test_with_one_mode_they_are_those_of_ordinary_regressions():
    x = series((100, 4), 2)
    rows = x - x.mean(0)
    design = torch.cat([rows[1:-1], rows[:-2]], 1)
    errors = rows[2:] - design @ torch.linalg.lstsq(design, rows[2:]).solution
    wanted = (
        errors.square().sum(0)[:, None] / 90 * (design.T @ design).inverse().diagonal()
    ).sqrt()
    found = tfm.standard_errors(x, tfm.tensor_ar(x, 2))
    assert_close(torch.cat([lag[0] for lag in found.coefficients], 1), wanted)
    assert found.degrees_of_freedom == 90


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_units_change_nothing(unit):
    x = series((80, 3, 3)).float()
    first, second = (flat(tfm.standard_errors(y, tfm.tensor_ar(y))) for y in (x, x * unit))
    assert_close(first, second, rtol=1e-2, atol=0)


def test_gaps_widen_them_and_a_constant_row_drives_nothing():
    x = series((200, 4, 3))
    gappy, gaps = hide(x, 0.2), {"allow_missing": True}
    model = tfm.tensor_ar(gappy, **gaps)
    ratios = flat(tfm.standard_errors(gappy, model, **gaps)) / flat(
        tfm.standard_errors(x, tfm.tensor_ar(x))
    )
    assert 1.2 < ratios.median() < 1.7
    with pytest.raises(ValueError, match="allow_missing=True"):
        tfm.standard_errors(gappy, model)
    x[:, 1] = 5
    errors = tfm.standard_errors(x, tfm.tensor_ar(x)).coefficients[0][0]
    assert errors.isinf().nonzero()[:, 1].tolist() == [1] * 4


@pytest.mark.filterwarnings("ignore:the autoregression is not stationary")
def test_what_has_no_errors_is_refused_and_still_summed_up():
    x = series((80, 3, 3))
    model, wide = tfm.tensor_ar(x), torch.randn(15, 91, 10)
    cases = [
        (x[:60], model, "60 time points and not 80"),
        (x + 1, model, "has another mean"),
        (
            x,
            dataclasses.replace(model, spectral_radius=1.02),
            "explosive: its spectral radius is 1.020",
        ),
        (x[:10], tfm.tensor_ar(x[:10], max_iter=2), "too short: standard errors need 13"),
        (wide, tfm.tensor_ar(wide, max_iter=1), "at most 8,192 coefficients"),
    ]
    for data, own, reason in cases:
        with pytest.raises(ValueError, match=reason):
            tfm.standard_errors(data, own)
        found = tfm.summary(data, own)
        assert found.errors is None
        assert reason in repr(found)


def test_the_summary_and_the_frame_name_who_drives_whom():
    x = torch.randn(400, 7, 2, dtype=torch.float64)
    x[1:, 2] += 0.8 * x[:-1, 5]
    panel = labelled(x, "panel")
    found, labels = tfm.summary(panel, tfm.tensor_ar(panel)), panel.labels[0]
    assert found.explained == pytest.approx(0.64 / 7.64, abs=0.02)
    assert repr(found).split("from -> to")[1].splitlines()[1].split()[:3] == [
        labels[5],
        "->",
        labels[2],
    ]
    frame = found.errors.to_frame().query("mode == 'shop'")
    assert frame.loc[frame["coefficient"].idxmax(), ["to", "from"]].tolist() == [
        labels[2],
        labels[5],
    ]
    low, high = found.errors.interval(0.95)[0][0]
    assert_close((high - low) / 2, 1.966 * found.errors.coefficients[0][0], rtol=1e-3, atol=0)


def test_bic_is_schwarzs_criterion():
    x = series((150, 3), 2, 0.9)
    rows, values = x - x.mean(0), []
    model = tfm.tensor_ar(x, "bic")
    for lags in range(1, len(model.bic) + 1):
        design = torch.cat([rows[lags - p : -p] for p in range(1, lags + 1)], 1)
        errors = (rows[lags:] - design @ torch.linalg.lstsq(design, rows[lags:]).solution)[-138:]
        values.append((errors.T @ errors / 138).logdet().item() + 9 * lags * np.log(138) / 138)
    assert model.bic == pytest.approx(np.array(values) - min(values), abs=1e-8)
    assert (model.lags, len(model.bic)) == (2, 5)
    chunked = tfm.Chunked(x.numpy(), memory=1 << 12)
    assert tfm.tensor_ar(chunked, "bic").bic == pytest.approx(model.bic, abs=1e-8)


@pytest.mark.parametrize(("dims", "gaps"), [((3, 2), 0), ((9, 8), 0), ((3, 2), 0.05)])
def test_bic_finds_a_lone_fourth_lag(dims, gaps):
    x = persistent(60, 4, *dims, slope=0.7).flatten(0, 1)
    model = tfm.tensor_ar(hide(x, gaps), "bic", allow_missing=True, max_iter=20)
    assert model.lags == 4
    assert tfm.tensor_ar(persistent(240, *dims, slope=0.5), "bic").lags == 1


def test_a_small_panel_keeps_the_correlations_of_all_pairs():
    x = torch.randn(400, 2, 2, dtype=torch.float64)
    x[:, 1, 1] += 2 * x[:, 0, 0]
    model = tfm.tensor_ar(x)
    assert model.series_correlations[0, 3] == pytest.approx(0.8**0.5, abs=0.03)
    draws = tfm.predict(x, model, 1).sample(2000).flatten(1)
    assert draws.T.corrcoef()[0, 3] > 0.85
    assert tfm.tensor_ar(x, noise="kronecker").series_correlations is None
    assert tfm.tensor_ar(x[:19]).series_correlations is None
    assert tfm.tensor_ar(x[:19], noise="full").series_correlations.shape == (4, 4)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((20, 6, 5), {"noise": "full"}, "x is too short for noise='full'"),
        ((20, 50, 50), {"noise": "full"}, "x has too many series"),
        ((20, 3, 2), {"noise": "diagonal"}, "noise must be one of"),
        ((20, 3, 2), {"lags": "aic"}, "lags must be an integer or 'bic'"),
        ((4, 6), {"lags": "bic"}, "x is too short"),
    ],
)
def test_bad_settings(shape, options, message):
    with pytest.raises(ValueError, match=message):
        tfm.tensor_ar(torch.randn(shape), **options)
