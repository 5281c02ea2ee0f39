import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import IN_DOUBT, METHODS, estimate, hide, seeded
from torchtfm._linalg.student import critical_value

VALID = ("hooi", "iterative_projection")
pytestmark = IN_DOUBT


def coverage(errors, truth):
    shares = []
    for (low, high), found, true in zip(
        errors.interval(), errors.model.loadings, truth.loadings, strict=True
    ):
        target = true @ torch.linalg.lstsq(true, found).solution
        shares.append(((low <= target) & (target <= high)).double().mean().item())
    return np.mean(shares)


@pytest.mark.parametrize("method", VALID)
@pytest.mark.parametrize("setting", ["Ia", "Ib", "IIa"])
def test_intervals_cover_the_truth(setting, method, device):
    shares = []
    for seed in range(700, 725):
        truth = tfm.simulate_setting(setting, 150, (24, 20), generator=seeded(seed), device=device)
        shares.append(coverage(tfm.standard_errors(truth.x, estimate(method, truth.x)), truth))
    assert 0.91 < np.mean(shares) < 0.98


@pytest.mark.parametrize("method", VALID)
def test_intervals_cover_the_truth_through_gaps(method, draw):
    shares = []
    for seed in range(8):
        truth = draw(100, (14, 12), seed=seed, noise_scale=1)
        x = hide(truth.x, 0.3, seed)
        x[:60, :4] = torch.nan
        model = estimate(method, x, allow_missing=True)
        shares.append(coverage(tfm.standard_errors(x, model, allow_missing=True), truth))
    assert 0.9 < np.mean(shares) < 0.99


@pytest.mark.parametrize("dims", [(30,), (150, 3)])
def test_in_white_noise_they_are_those_of_a_regression(dims, draw):
    x = draw(130, dims, 1).x
    model = tfm.hooi(x, 1)
    wanted = 0.3 * (1 - model.loadings[0] ** 2).sqrt() / tfm.transform(x, model).norm()
    ratios = tfm.standard_errors(x, model).loadings[0] / wanted
    assert ratios.square().mean().item() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("method", VALID)
def test_a_rotation_moves_the_errors_between_the_columns(method, x):
    model = estimate(method, x)
    plain, rotated = (tfm.standard_errors(x, m).loadings for m in (model, tfm.varimax(model)))
    assert_close([e.square().sum(1) for e in rotated], [e.square().sum(1) for e in plain])
    assert not torch.allclose(rotated[0], plain[0])


def test_chunks_and_units_change_nothing(x):
    model = tfm.fit(x, 2, seasons=4, standardize=True)
    wanted = tfm.standard_errors(x, model).loadings
    chunked = tfm.Chunked(x.cpu().numpy(), memory=1 << 16, device=x.device)
    assert_close(tfm.standard_errors(chunked, model).loadings, wanted)
    wanted = tfm.standard_errors(x, tfm.hooi(x, 2)).to(torch.float32).loadings
    for scale in (1e-20, 1e-4, 400, 1e20):
        single = (x * scale).float()
        assert_close(
            tfm.standard_errors(single, tfm.hooi(single, 2)).loadings, wanted, rtol=1e-2, atol=0
        )


@pytest.mark.parametrize(
    ("level", "freedom", "tabled"),
    [(0.95, 1, 12.706), (0.95, 2, 4.303), (0.9, 5, 2.015), (0.99, 10, 3.169), (0.95, 99, 1.984)],
)
def test_the_critical_values_are_student_s(level, freedom, tabled):
    assert critical_value(level, freedom) == pytest.approx(tabled, abs=1e-3)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in VALID])
def test_other_methods_are_refused_with_their_reason(method, x):
    with pytest.raises(
        ValueError,
        match=f"no valid standard errors for the method '{method}', as it(?! is not known)",
    ):
        tfm.standard_errors(x, estimate(method, x))


def test_an_unfinished_fit_gets_a_warning(x):
    with pytest.warns(UserWarning, match="has not converged, so its standard errors do not hold"):
        tfm.standard_errors(x, tfm.hooi(x, 2, max_iter=1, tol=1e-12))


def test_bad_arguments(x):
    model = tfm.hooi(x, 2)
    for message, call in [
        ("at least 12 time points", lambda: tfm.standard_errors(x[:11], tfm.hooi(x[:11], 2))),
        ("data that the model was fitted to", lambda: tfm.standard_errors(x[:40], model)),
        ("one series", lambda: tfm.standard_errors(x.view(2, 30, 9, 7), model)),
        ("allow_missing", lambda: tfm.standard_errors(hide(x, 0.1), model)),
        ("level must be a share", lambda: tfm.standard_errors(x, model).interval(95)),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
