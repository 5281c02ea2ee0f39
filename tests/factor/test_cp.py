import itertools

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import cp_series, hide, outer_sum, persistent, seeded, wave


def worst_sine(model, truth):
    cosines = torch.stack(
        [(a.cpu().double().T @ b).abs() for a, b in zip(model.loadings, truth, strict=True)]
    ).amin(0)
    orders = itertools.permutations(range(len(truth[0].T)))
    best = max(min(cosines[i, j] for j, i in enumerate(order)) for order in orders)
    return (1 - best**2).clamp_min(0).sqrt().item()


@pytest.mark.parametrize("seed", range(500, 505))
def test_it_recovers_correlated_profiles(seed, device):
    x, truth = cp_series(seed=seed)
    model = tfm.cp(x.to(device), 3)
    assert model.converged
    assert worst_sine(model, truth) < 0.04
    for loading in model.loadings:
        assert_close(loading.norm(dim=0), loading.new_ones(3))
        assert_close(loading.amax(0), loading.abs().amax(0))
    sizes = tfm.transform(x, model).std(0).tolist()
    assert sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize("dims", [(7, 6), (5, 4, 3), (4, 1, 3, 5), (200, 3)])
def test_the_squared_error_has_no_slope_at_the_fit(dims):
    x = cp_series(60, dims, 2)[0]
    model = tfm.cp(x, 2, tol=1e-11)
    parts = [t.clone().requires_grad_() for t in (tfm.transform(x, model), *model.loadings)]
    common = outer_sum(parts[0], parts[1:])
    loss = (x - x.mean(0) - common).square().sum() / (x - x.mean(0)).square().sum()
    assert max(slope.abs().max() for slope in torch.autograd.grad(loss, parts)) < 1e-9
    assert_close(tfm.reconstruct(parts[0], model), common + model.mean)
    assert_close(tfm.explained_variance(x, model), 1 - loss)
    assert tfm.summary(x, model).shares.sum().item() == pytest.approx(1 - loss.item())


def test_more_factors_than_a_mode_has_rows():
    x, truth = cp_series(200, (12, 10, 2), 4, size=40, seed=3)
    assert worst_sine(tfm.cp(x, 4), truth) < 0.06


def test_lags_pass_over_noise_that_is_white_in_time():
    x, truth = cp_series(600, (8, 7), 2, size=5)
    source = outer_sum(
        persistent(600, 1, slope=0, seed=9), [torch.eye(d, 1).double() for d in (8, 7)]
    )
    assert worst_sine(tfm.cp(x + 8 * source, 2), truth) > 0.5
    assert worst_sine(tfm.cp(x + 8 * source, 2, lags=2), truth) < 0.15


def test_factors_that_cancel_are_named():
    """This tensor has rank 3, and no best approximation of rank 2 (de Silva and Lim, 2008)."""
    times = torch.linalg.qr(persistent(40, 2, slope=0))[0]
    x = torch.einsum(
        "ts,sij->tij", times, torch.tensor([[[0, 1], [1, 0]], [[1, 0], [0, 0]]]).double()
    )
    with pytest.warns(UserWarning, match="factors 0 and 1 nearly cancel each other"):
        tfm.cp(x, 2, center=False)


def test_gaps_seasons_and_chunks():
    x, truth = cp_series(120, (8, 7, 4), 2)
    x += 5 * wave(120, 6, 8, 7, 4)
    gappy = hide(x, 0.3)
    model = tfm.cp(gappy, 2, seasons=6, allow_missing=True)
    assert worst_sine(model, truth) < 0.06
    factors = tfm.transform(gappy[5:], model, allow_missing=True, offset=5)
    assert (tfm.reconstruct(factors, model, offset=5) - x[5:]).std() < 1.2
    for lags in (0, 3):
        chunked = tfm.Chunked(x.numpy(), memory=1 << 18)
        found, wanted = (tfm.cp(data, 2, lags=lags, seasons=6) for data in (chunked, x))
        assert_close(found.loadings, wanted.loadings)
        assert_close(tfm.transform(chunked, found), tfm.transform(x, wanted))


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e20, 0), (1e-20, 0), (1, 1e4), (200, 0), (1e-4, 0)]
)
def test_units_and_offsets_do_not_matter(scale, offset):
    x = cp_series(60, (7, 6), 2)[0]
    model = tfm.cp((x * scale + offset).float(), 2)
    assert model.converged
    assert_close(model.loadings, tfm.cp(x, 2).to(torch.float32).loadings, rtol=0, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_too_high_a_rank_for_data_with_no_noise(dtype):
    profiles = cp_series(5, (6, 5), 1)[1]
    x = outer_sum(persistent(30, 1, slope=0), profiles).to(dtype)
    model = tfm.cp(x, 3, max_iter=20)
    assert_close(tfm.reconstruct(tfm.transform(x, model), model), x, rtol=0, atol=1e-2)


def test_transform_takes_batches_and_gradients_and_compiles():
    x = cp_series(60, (7, 6), 2)[0]
    model = tfm.cp(x, 2, standardize=True)

    def denoised(x):
        return tfm.reconstruct(tfm.transform(x, model), model)

    assert_close(denoised(x.view(3, 20, 7, 6)).flatten(0, 1), denoised(x))
    assert_close(torch.compile(denoised, backend="eager", fullgraph=True)(x), denoised(x))
    assert torch.autograd.gradcheck(denoised, x[:1].clone().requires_grad_())


def test_bad_arguments():
    x = torch.randn(20, 4, 3, generator=seeded())
    model = tfm.cp(x, 1)
    for kind, message, call in [
        (TypeError, "rank must be an integer", lambda: tfm.cp(x, (2, 2))),
        (ValueError, "rank must be from 1 to 12", lambda: tfm.cp(x, 13)),
        (ValueError, "lags must be at most 6 for 2 factors", lambda: tfm.cp(x, 2, lags=7)),
        (ValueError, "two modes of more than one row", lambda: tfm.cp(x.flatten(1), 2)),
        (ValueError, "allow_missing", lambda: tfm.cp(hide(x, 0.1), 2)),
        (ValueError, r"factors must have shape \(T, 1\)", lambda: tfm.reconstruct(x, model)),
        (TypeError, "but is a CPModel", lambda: tfm.varimax(model)),
        (TypeError, "but is a CPModel", lambda: tfm.standard_errors(x, model)),
        (TypeError, "but is a CPModel", lambda: tfm.forecast(x, model, 2)),
    ]:
        with pytest.raises(kind, match=message):
            call()


@pytest.mark.parametrize(("dims", "rank"), [((14, 11, 9), 3), ((20, 15), 1), ((4, 30), 6)])
def test_the_rule_finds_the_rank(dims, rank, device):
    x = cp_series(150, dims, rank)[0].to(device)
    model = tfm.cp(x, max_iter=3)
    assert (model.rank, model.rank_estimate.rank) == (rank, (rank,))
    assert tfm.cp(hide(x, 0.1), allow_missing=True, max_iter=1).rank == rank
    assert "chosen by the cp rule" in repr(tfm.summary(x, model))
    assert tfm.plot.rank(model).axes[0].get_title() == f"all series: rank {rank}"


def test_the_rule_says_if_it_finds_no_factor():
    with pytest.warns(tfm.RankWarning, match="found no factor; using rank 1"):
        assert tfm.cp(torch.randn(100, 8, 7), max_iter=2).rank == 1
    with pytest.raises(ValueError, match="rank must be one of 'auto'"):
        tfm.cp(torch.randn(100, 8, 7), "ratio")
