"""Standardising, where a series hardly moves in the fit and moves later."""

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import one_factor, rms

CONSTANT = "1 series are constant"


@pytest.fixture
def x():
    return one_factor(120, 0.5, 0.3)[0]


def later_factors(x):
    return tfm.transform(x[80:], tfm.hooi(x[:80], 1, standardize=True))


def test_units_do_not_matter(x):
    x[:80, 0, 0] = 0
    with pytest.warns(UserWarning, match=CONSTANT):
        assert_close(later_factors(1000 * x), later_factors(x))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_is_not_movement(dtype, x):
    x = x.to(dtype)
    usual = later_factors(x)
    x[:80, 0, 0] = 0.3
    x[:80:3, 0, 0] = x[0, 0, 0].nextafter(x.new_ones(()))
    with pytest.warns(UserWarning, match=CONSTANT):
        assert rms(later_factors(x) - usual) < 0.1 * rms(usual)


@pytest.mark.parametrize("wrap", [lambda x: x, tfm.Chunked])
def test_a_leap_is_named(wrap, x):
    x[:80, 0, 0] *= 1e-4
    with pytest.warns(UserWarning, match=r"barely varied in the fit.*\(0, 0\)"):
        tfm.transform(wrap(x), tfm.hooi(x[:80], 1, standardize=True))


def test_a_leap_in_rolling_factors_is_named(x):
    x[:60, 0, 0], x[60, 0, 0] = 0, 0.001
    with pytest.warns(UserWarning, match=r"barely varied in the fit.*\(0, 0\)"):
        tfm.rolling_factors(x, 1, window=40, standardize=True)
