"""Responses, variance shares, connectedness and history, beside statsmodels and their formulas."""

import dataclasses
import functools
import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchtfm as tfm
from benchmarks.tasks import dynamic
from benchmarks.tasks.dynamic import Design, impact, moving_average
from building import TESTS
from helpers import hide, seeded, wave
from labelling import labelled
from torchtfm._responses import spillovers_fast_path

ORDERED = pytest.mark.parametrize("shocks", ["generalized", "cholesky"])


def series(*design, **options):
    return torch.tensor(
        dynamic.autoregression(Design(*design, **options), np.random.default_rng(0)).x
    )


def product(matrices):
    return functools.reduce(np.kron, [matrix.numpy() for matrix in matrices])


def shares(responses):
    squares = (responses**2).sum(0)
    return squares / squares.sum(1, keepdims=True)


def by_mode(table, dims, mode):
    others = [k for k in range(2 * len(dims)) if k % len(dims) != mode]
    sums = table.reshape(*dims, *dims).sum(tuple(others))
    return 100 * sums / sums.sum(1, keepdims=True)


def test_they_are_those_of_statsmodels(device):
    peer = np.load(TESTS / "data" / "statsmodels_var.npz")
    model = tfm.tensor_ar(torch.tensor(peer["y"], device=device), 2)
    unit, ordered, general = (
        tfm.responses(model, 10, shocks=s) for s in ("unit", "cholesky", "generalized")
    )
    for found, wanted in [
        (unit.values, peer["psi"]),
        (ordered.values, peer["orth"]),
        (ordered.variance_shares, peer["fevd"]),
        (general.variance_shares, shares(peer["psi"] @ impact(peer["sigma"], "generalized"))),
    ]:
        assert_allclose(found.cpu(), wanted, rtol=0, atol=1e-8)
    assert float(general.connectedness()) == pytest.approx(56.243, abs=5e-4)


@ORDERED
@pytest.mark.parametrize(
    ("shape", "lags", "noise"),
    [((90, 4, 3), 2, "full"), ((90, 3, 2, 3), 2, "kronecker"), ((30, 12, 9, 8), 1, "auto")],
)
def test_a_tensor_gives_the_formulas_of_its_flat_form(shape, lags, noise, shocks):
    x = torch.randn(shape, generator=seeded(), dtype=torch.float64)
    x = (x + 0.5 * x.roll((1, 1), (0, 1)) + 0.4 * x.roll(1, 2)) * (1 + torch.rand(shape[1:]))
    model = tfm.tensor_ar(x, lags, noise=noise, standardize=True, max_iter=5)
    rows, products = (
        ((x - model.mean) / model.scale).flatten(1).numpy(),
        list(map(product, model.coefficients)),
    )
    errors = rows[lags:] - sum(rows[lags - p : -p] @ a.T for p, a in enumerate(products, 1))
    covariance = (
        errors.T @ errors / (len(errors) - lags * sum(d**2 for d in shape[1:]) / rows.shape[1])
    )
    if noise != "full":
        sizes = np.sqrt(covariance.diagonal())
        covariance = product(model.noise_correlations) * sizes * sizes[:, None]
    wanted = (
        model.scale.view(-1, 1).numpy() * moving_average(products, 4) @ impact(covariance, shocks)
    )
    found = tfm.responses(model, 4, shocks=shocks)
    assert_allclose(found.values, wanted, atol=1e-9)
    assert_allclose(
        found.impulse((1, -1, 0)[: x.ndim - 1]).flatten(1),
        wanted[..., np.ravel_multi_index((1, shape[2] - 1, 0)[: x.ndim - 1], shape[1:])],
        atol=1e-9,
    )
    assert_allclose(found.variance_shares, shares(wanted), atol=1e-10)
    assert spillovers_fast_path.is_quicker(found._average, 1) == (lags == 1)
    for mode in range(x.ndim - 1):
        table, own = by_mode(shares(wanted), shape[1:], mode), found.connectedness(mode)
        assert_allclose(own.table, table, atol=1e-9)
        assert_allclose(own.net, table.sum(0) - table.sum(1), atol=1e-9)
        assert own.total == pytest.approx(100 - table.diagonal().mean())


@pytest.mark.parametrize("shocks", ["cholesky", "unit"])
def test_the_history_leaves_the_path_with_no_shocks(shocks):
    x = series((70, 3, 2), 2) + wave(70, 5, 3, 2)
    model = tfm.tensor_ar(x, 2, seasons=5, standardize=True)
    found = tfm.responses(model, 1, shocks=shocks, x=x)
    story = found.history()
    assert_close(story.base, torch.cat([x[:2], tfm.forecast(x[:2], model, 68)]))
    assert_close(found.history(1).parts, story.parts.view(70, 3, 2, 3, 2).sum(3))
    # At first, each source has only its own impact, times its shock.
    first, impacts = story.parts[2].flatten(0, 1), found.values[0]
    assert_close(first, impacts * (first.diagonal() / impacts.diagonal()))
    later = tfm.responses(model, 1, shocks=shocks, x=x[13:], offset=13).history()
    assert_close(later.base[2:], tfm.forecast(x[13:15], model, 55, offset=13))
    gappy = tfm.responses(model, 1, shocks=shocks, x=hide(x, 0.05)).history()
    assert torch.equal(gappy.base.isnan(), hide(x, 0.05).isnan())
    assert (gappy.parts - story.parts).std() < 0.4 * story.parts.std()


@functools.cache
def mixed(loadings):
    x = tfm.simulate(120, (4, 3), (2, 1), noise="independent", generator=seeded()).x
    x[2::3, :, 2] = x[:, :, 2].view(40, 3, 4).mean(1)
    x[0::3, :, 2] = x[1::3, :, 2] = torch.nan
    return x, tfm.state_space(x, (2, 1), loadings=loadings, aggregated={2: "mean"}, max_iter=8)


@ORDERED
@pytest.mark.parametrize("loadings", ["free", "kronecker"])
def test_a_state_space_maps_its_factors_responses_through_its_loadings(loadings, shocks):
    model = mixed(loadings)[1]
    scale, covariance = model.scale.view(-1, 1).numpy(), model.shock_covariance.numpy()
    psi = scale * product(model.loadings) @ moving_average(list(model.coefficients.numpy()), 6)
    psi[:, 2::3] = np.apply_along_axis(np.convolve, 0, psi[:, 2::3], np.ones(3) / 3)[:6]
    found, own = (
        tfm.responses(model, 6, shocks=shocks),
        (scale[:, 0] * model.noise_scale.flatten().numpy()) ** 2,
    )
    wanted = psi @ impact(covariance, shocks)
    assert_allclose(found.values, wanted, atol=1e-10)
    assert_close(found.impulse((1, 0)), found.impulse(1))
    own_share = own / (own + (psi @ covariance * psi).sum((0, 2)))
    assert_allclose(
        found.variance_shares, np.c_[shares(wanted) * (1 - own_share[:, None]), own_share]
    )

    errors = psi[0] @ covariance @ psi[0].T + np.diag(own)
    to_series = np.concatenate([errors[None], psi[1:] @ covariance @ psi[0].T]) @ np.linalg.solve(
        errors, impact(errors, shocks)
    )
    assert_allclose(found.connectedness().table, 100 * shares(to_series), atol=1e-8)
    assert_allclose(found.connectedness(1).table, by_mode(shares(to_series), (4, 3), 1), atol=1e-8)


def test_a_state_spaces_history_leaves_only_its_start_in_the_base():
    x, model = mixed("kronecker")
    story = tfm.responses(model, 1, shocks="cholesky", x=x).history()
    assert story.sources == ("factor 0", "factor 1", "own noise")
    assert_close(story.base[-1], model.mean, rtol=0, atol=1e-3)
    assert_close(
        (model.mean + story.parts.sum(-1))[-2], tfm.impute(x, model)[-2], rtol=0, atol=1e-3
    )


@pytest.mark.parametrize("design", [Design((150, 3, 2)), Design((150, 4), 2, gaps=0.05)])
def test_the_intervals_of_an_autoregression_cover(design):
    rng = np.random.default_rng(1)
    runs = [dynamic.autoregression_coverage(design, "cholesky", rng) for _ in range(12)]
    assert np.mean(runs, 0)[:2] == pytest.approx([0.95, 0.95], abs=0.04)


def test_the_bands_of_a_state_space_cover():
    rng = np.random.default_rng(1)
    runs = [dynamic.factor_coverage((90, 12), (2,), "free", False, rng) for _ in range(5)]
    assert 0.88 < np.mean(runs, 0)[0] < 0.995


@pytest.mark.parametrize("kind", ["tensor_ar", "state_space"])
def test_bands_are_seeded_nested_and_the_same_for_one_shock(kind):
    x, model = mixed("kronecker") if kind == "state_space" else (series((80, 4, 3)), None)
    model = model or tfm.tensor_ar(x, method="mle")
    first, second = (tfm.responses(model, 3, x=x, n_resamples=20, generator=seeded()) for _ in "ab")
    (low, high), (inner_low, inner_high) = first.interval(0.9), second.interval(0.5)
    assert torch.equal(low, second.interval(0.9)[0])
    assert ((low < inner_low) & (inner_low < inner_high) & (inner_high < high)).all()
    assert_close(first.interval(0.9, (0, 0))[1].flatten(1), high[..., 0])


def test_labels_name_shocks_modes_and_rows():
    x = series((80, 3, 2))
    panel = labelled(x, "panel")
    model, bare = (
        tfm.tensor_ar(panel),
        tfm.responses(tfm.tensor_ar(x), 4, shocks="cholesky", x=x, generator=seeded()),
    )
    shuffled = labelled(x, "frame", shuffle=1)
    found = tfm.responses(model, 4, shocks="cholesky", x=shuffled, generator=seeded())
    assert_close(found.interval(shock=("s7", 49)), bare.interval(shock=(1, 1)))
    frame = found.to_frame(("s7", 49), 0.9).set_index(["step", "shop", "size"])
    assert frame.loc[(2, "s3", 50), "response"] == bare.impulse((1, 1))[2, 2, 0]
    assert list(frame) == ["shock", "response", "low", "high"]
    assert (
        found.connectedness("shop").to_frame().loc["s3", "s0"] == bare.connectedness(0).table[2, 0]
    )
    story = found.history("size").to_frame().groupby(["time", "shop", "size"])["part"].sum()
    assert story[panel.times[9], "s7", 49] == pytest.approx(x[9, 1, 1].item())
    assert "s7, 49" in repr(found)
    assert "s7, 49" in found.connectedness()._repr_html_()
    with pytest.raises(ValueError, match="shock names 'S7', but mode 'shop' has the labels 's7'"):
        found.impulse(("S7", 49))


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_scale_the_responses_and_leave_the_shares(unit):
    x = series((80, 3, 2)).float()
    first, second = (
        tfm.responses(tfm.tensor_ar(y), 4, x=y, generator=seeded()) for y in (x, x * unit)
    )
    assert_close(second.variance_shares, first.variance_shares, rtol=0, atol=1e-3)
    assert_close(second.interval()[0] / unit, first.interval()[0], rtol=0, atol=1e-2)


@ORDERED
@pytest.mark.parametrize("noise", ["full", "kronecker"])
def test_constant_and_repeated_series_spoil_nothing(noise, shocks):
    x = series((80, 3, 3))
    x[:, 0], x[:, :, 2] = 1, x[:, :, 1]
    x[:, 0] = 1
    found = tfm.responses(tfm.tensor_ar(x, noise=noise), 4, shocks=shocks, x=x, n_resamples=20)
    assert not found.impulse((0, 1)).any()
    assert found.variance_shares.isnan().any(1).tolist() == [True] * 3 + [False] * 6
    assert 0 < found.connectedness().total < 100
    assert 0 < found.connectedness(1).total < 100
    assert found.interval()[0].isfinite().all()


def test_a_large_panel_is_refused_a_table_of_all_pairs_but_not_one_by_mode():
    halves = tuple(torch.eye(size) / 2**0.5 for size in (70, 60))
    model = tfm.TensorAR(
        mean=torch.zeros(70, 60),
        coefficients=(halves,),
        method="lse",
        spectral_radius=0.5,
        noise_scale=torch.ones(70, 60),
        noise_correlations=(0.5 + torch.eye(70) / 2, torch.eye(60)),
    )
    found = tfm.responses(model, 3)
    for ask in (lambda: found.variance_shares, found.connectedness):
        with pytest.raises(ValueError, match=r"at most 2,048 series.*connectedness\(mode="):
            ask()
    with pytest.raises(ValueError, match=r"impulse\(shock\)"):
        found.to_frame()
    assert found.connectedness(0).total == pytest.approx(100 * 69 / 73, rel=1e-4)
    assert_close(found.impulse((0, 0))[:, 1, 0], torch.tensor([0.5, 0.25, 0.125]))
    assert "first 12 shocks" in repr(found)


def test_bad_input_names_its_cause():
    x = series((60, 3, 2))
    model = tfm.tensor_ar(x)
    factors = mixed("free")[1]
    explosive = dataclasses.replace(factors, coefficients=torch.eye(2).expand(2, 2, 2))
    for call, message in [
        (lambda: tfm.responses(dataclasses.replace(model, spectral_radius=1.1), 4), "explosive"),
        (lambda: tfm.responses(explosive, 4), f"spectral radius is {(1 + math.sqrt(5)) / 2:.3f}"),
        (lambda: tfm.responses(tfm.hooi(x, 1), 4), "a TensorAR or a StateSpace"),
        (lambda: tfm.responses(model, 0), "horizon must be at least 1"),
        (lambda: tfm.responses(model, 4, shocks="sign"), "shocks must be one of"),
        (lambda: tfm.responses(model, 4, x=x[:, :2]), "x must have shape"),
        (lambda: tfm.responses(model, 4, x=x[:1]), "x is too short"),
        (lambda: tfm.responses(model, 4).interval(), "bands need the fitted data"),
        (lambda: tfm.responses(model, 4, x=x[5:]).interval(), "55 time points and not 60"),
        (lambda: tfm.responses(tfm.tensor_ar(x[:15]), 4, x=x[:15]).interval(), "x is too short"),
        (lambda: tfm.responses(model, 4).history(), "needs the data"),
        (lambda: tfm.responses(model, 4, x=x).history(), "do not add up"),
        (lambda: tfm.responses(model, 4, shocks="unit").variance_shares, "no variance"),
        (lambda: tfm.responses(model, 4).connectedness(2), "a mode's name or number"),
        (lambda: tfm.responses(model, 4).impulse(1), "a label for each of the modes"),
        (lambda: tfm.responses(model, 4).impulse((3, 0)), "shock names 3"),
        (lambda: tfm.responses(model, 4).impulse((True, 0)), "names True.*labels 0, 1, 2$"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
