"""Input that is unusual but valid, for every estimator and rank rule."""

import contextlib
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchtfm as tfm
from helpers import (
    IN_DOUBT,
    METHODS,
    RULES,
    assert_orthonormal,
    choose,
    distance,
    estimate,
    hide,
    seeded,
)

EVERYTHING = pytest.mark.parametrize("name", [*METHODS, *RULES])
SMALL_DIMS = [(1,), (6,), (1, 1), (1, 5), (5, 1), (2, 3), (3, 1, 2), (4, 2, 3, 5)]


def fitted(name, x, rank=2, **options):
    """With a method at the given rank, or with a rule."""
    if name in METHODS:
        return estimate(name, x, rank, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(found no factor|max_rank)")
        return tfm.fit(x, name, generator=seeded(), **options)


def assert_same(model, wanted, tolerance=1e-12):
    assert model.rank == wanted.rank
    assert distance(model, wanted) <= tolerance


@IN_DOUBT
@EVERYTHING
@pytest.mark.parametrize("dims", SMALL_DIMS)
def test_small_modes_and_any_order(name, dims, draw):
    x = draw(30, dims, 1).x
    for rank in {1, dims} if name in METHODS else [None]:
        model = fitted(name, x, rank)
        assert_orthonormal(model)
        assert model.dims == dims
        factors = tfm.transform(x, tfm.varimax(model))
        assert factors.shape == (30, *model.rank)
        if rank == dims:
            assert_close(tfm.reconstruct(tfm.transform(x, model), model), x)


@IN_DOUBT
@EVERYTHING
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_too_little_to_go_on(name, dtype, draw):
    for x in (draw(5, (200, 3)).x, draw(2).x, draw(rank=1, noise_scale=0).x):
        assert_orthonormal(fitted(name, x.to(dtype), 3))


@pytest.mark.parametrize("rule", RULES)
def test_a_noiseless_rank_is_found(rule, draw):
    assert choose(rule, draw(100, (12, 10), 1, noise_scale=0).x).rank == (1, 1)


@IN_DOUBT
@EVERYTHING
def test_constant_series_rows_and_slices(name, draw):
    for x in (draw().x, draw(300, (5, 6)).x):
        x[:, 2], x[:, :, 4], x[:, 0, 0], x[7] = 0.1, 0, 5, x[6]
        assert_orthonormal(fitted(name, x))
        with pytest.warns(UserWarning, match=r"series are constant.*\(0, 0\)"):
            model = fitted(name, x, standardize=True)
        assert_orthonormal(model)
        assert tfm.transform(x, model).isfinite().all()


@EVERYTHING
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        (torch.float32, 1, 1e4),
        (torch.float32, 1e-20, 0),
        (torch.float32, 1e20, 0),
        (torch.float64, 1e-200, 0),
        (torch.float64, 1e70, 0),
    ],
)
def test_units_do_not_matter(name, dtype, scale, offset, x):
    moved = (x * scale + offset).to(dtype)
    back = (moved.double() - offset) / scale
    model, wanted = fitted(name, moved), fitted(name, back)
    assert_same(model, wanted, 2e-3 if dtype == torch.float32 else 1e-9)
    assert_orthonormal(model)
    assert model.mean.dtype == dtype
    share = tfm.explained_variance(moved, model).item()
    assert share == pytest.approx(tfm.explained_variance(back, wanted).item(), abs=1e-3)
    ahead = (tfm.forecast(moved, model, 2).double() - offset) / scale
    assert_close(ahead, tfm.forecast(back, wanted, 2), rtol=0, atol=0.05)


def unusual_forms(x):
    """Pairs of an unusual input, and the plain tensor that it stands for."""
    array = x.cpu().numpy()
    frozen = array.copy()
    frozen.flags.writeable = False
    yield from ((low, low.float()) for low in [(x + 300).half(), x.bfloat16()])
    yield from ((whole, whole.double()) for whole in [(10 * x).long(), (x + 50).byte(), x > 0])
    swapped, backwards = array.astype(">f8"), array[::-1].copy()[::-1]
    yield from ((a, x.cpu()) for a in [frozen, swapped, backwards, np.asfortranarray(array)])
    views = [x.mT, x[::2, 1:], x[:, :, :1].expand(-1, -1, 1), x[..., None].expand(-1, -1, -1, 2)]
    yield from ((view, view.contiguous()) for view in views)
    yield x.clone().requires_grad_(), x
    yield torch._neg_view(x), -x


@IN_DOUBT
@EVERYTHING
def test_dtypes_and_layouts(name, x):
    for unusual, plain in unusual_forms(x):
        model, wanted = fitted(name, unusual, 1), fitted(name, plain, 1)
        assert_close([*model.loadings, model.mean], [*wanted.loadings, wanted.mean], rtol=0, atol=0)
        assert not model.mean.requires_grad


def everything_else(x, model, covariate):
    factors = tfm.transform(x, model)
    weights = factors.new_ones(2, model.dims[1])
    return [
        factors,
        tfm.reconstruct(factors, model),
        tfm.explained_variance(x, model),
        tfm.impute(x, model),
        tfm.forecast(x, model, 2),
        tfm.rolling_factors(x, 1, window=20, step=3, generator=seeded()),
        tfm.regress_out(x, covariate),
        tfm.align(tfm.varimax(model), model).loadings,
        tfm.subspace_distance(model.loadings[0], factors[: model.dims[0], 0]),
        tfm.ops.fibre_sum(x, weights, 0),
        tfm.ops.projected_covariance(x, weights, 0),
    ]


def test_dtypes_and_layouts_after_the_fit(x):
    for unusual, plain in unusual_forms(x):
        if plain.ndim == 3:
            arguments = tfm.hosvd(plain, 1), torch.randn(len(plain))
            assert_close(everything_else(unusual, *arguments), everything_else(plain, *arguments))


@contextlib.contextmanager
def changed(setter, value, original):
    setter(value)
    try:
        yield
    finally:
        setter(original)


SURROUNDINGS = {
    "autocast": lambda device: torch.autocast(device.type, torch.bfloat16),
    "inference_mode": lambda _: torch.inference_mode(),
    "default_dtype": lambda _: changed(torch.set_default_dtype, torch.float64, torch.float32),
    "default_device": lambda _: changed(torch.set_default_device, "meta", None),
    "low_precision": lambda _: changed(torch.set_float32_matmul_precision, "medium", "highest"),
}


@pytest.mark.parametrize("backend", ["auto", "reference"])
@pytest.mark.parametrize("surroundings", SURROUNDINGS)
def test_the_callers_settings_change_nothing(surroundings, backend, x, device, tmp_path):
    x, covariate = x.float(), torch.randn(60)
    gappy, thin = hide(x, 0.1), x[:, :4, :3]
    probe = torch.randn(256, 256, device=device)
    square = probe @ probe

    def run():
        models = [fitted(name, x) for name in (*METHODS, *RULES)]
        models += [
            fitted("bootstrap", gappy, allow_missing=True, standardize=True),
            fitted("bootstrap", thin),
            fitted("bootstrap", tfm.Chunked(x, memory=1 << 14)),
            fitted("hooi", x.view(2, 30, 9, 7), batch_dims=1),
        ]
        tfm.save(models[0], tmp_path / "model")
        return [
            [model.loadings for model in [*models, tfm.load(tmp_path / "model")]],
            everything_else(x, models[0], covariate),
            tfm.impute(gappy, models[0]),
            tfm.regress_out(gappy, covariate, allow_missing=True),
            tfm.simulate_setting("Ia", 5, (4, 3), generator=seeded()).x,
        ]

    with tfm.use_backend(backend):
        wanted = run()
        with SURROUNDINGS[surroundings](device):
            settings = torch.get_float32_matmul_precision(), torch.is_autocast_enabled(device.type)
            results = run()
            # Few processors can coarsen a product, and those that can get other, finer ones.
            is_exact = surroundings != "low_precision" or torch.equal(probe @ probe, square)
            assert settings[0] == torch.get_float32_matmul_precision()
            assert settings[1] == torch.is_autocast_enabled(device.type)
    assert_close(results, wanted, rtol=0, atol=0 if is_exact else 1e-3, equal_nan=True)


@EVERYTHING
def test_a_generator_leaves_the_global_state_alone(name, x, capfd):
    state, before = torch.get_rng_state(), x.clone()
    assert_same(fitted(name, x), fitted(name, x))
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(x, before)
    assert capfd.readouterr() == ("", "")


def test_the_global_seed_decides_the_draws(x):
    def fit(seed):
        torch.manual_seed(seed)
        return tfm.pre_averaging(x, 2)

    assert distance(fit(1), fit(1)) < 1e-12 < distance(fit(1), fit(2))


def test_fits_from_several_threads(draw):
    series = [draw(100, (30, 30), seed=seed).x for seed in range(8)]

    def fit(x):
        return tfm.fit(x, generator=seeded())

    with ThreadPoolExecutor(4) as pool:
        for model, x in zip(list(pool.map(fit, series)), series, strict=True):
            assert_same(model, fit(x))


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_fits_in_forked_workers_after_a_threaded_fit():
    def fit(batch):
        return tfm.fit(batch[0], generator=seeded())

    series = [tfm.simulate(100, (40, 40)).x for _ in range(3)]
    wanted = [fit([x]) for x in series]
    loader = DataLoader(
        series, collate_fn=fit, num_workers=2, multiprocessing_context="fork", timeout=120
    )
    for model, parents in zip(loader, wanted, strict=True):
        assert_same(model, parents, 1e-9)
