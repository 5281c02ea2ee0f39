import numpy as np
import pytest
import torch
from scipy import stats

import torchtfm as tfm
from benchmarks.tasks.regimes import NOISES, parts_of, with_a_free_part
from helpers import hide
from labelling import labelled


def panel(size, noise="white", seed=0, shape=(130, 10, 8), rank=(2, 2)):
    rng = np.random.default_rng(seed)
    return torch.tensor(with_a_free_part(parts_of(shape, rank, noise, rng), size, rng))


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("shape", "rank"), [((130, 10, 8), (2, 2)), ((100, 7, 6, 5), (2, 1, 2))])
def test_it_keeps_true_models_and_rejects_a_free_part(shape, rank, noise):
    for size in (0, 0.5):
        tests = [tfm.kronecker_test(panel(size, noise, n, shape, rank), rank) for n in range(5)]
        assert [test.p_value < 0.05 for test in tests] == [size > 0] * 5


def test_the_p_value_is_the_upper_tail_of_t():
    for size in (0.2, 0.3):
        test = tfm.kronecker_test(panel(size), 2)
        assert test.p_value == pytest.approx(stats.t.sf(test.statistic, 6))
        assert test.gains.sum().item() == pytest.approx(test.explained_freely - test.explained)


def test_it_names_the_few_series_that_break_the_form():
    x = tfm.simulate(200, (10, 3), 1, loading_range=(1, 2), noise="independent", noise_scale=0.5).x
    x[:, 4, 1] *= -1
    test = tfm.kronecker_test(labelled(x, "frame"), 1)
    assert test.p_value < 0.01
    assert repr(test).splitlines()[5].split()[:2] == ["s6,", "49"]


@pytest.mark.parametrize("flaw", ["gaps", "wild times", "a loud series", "no noise", "huge"])
def test_flaws_decide_nothing(flaw):
    for size in (0, 0.5):
        rng = np.random.default_rng(0)
        parts = parts_of((200, 10, 8), (2, 2), "white", rng)
        parts.noise[:, 0, 0] *= 4 if flaw == "a loud series" else 1
        parts.noise[:] *= 0 if flaw == "no noise" else 0.5
        x = torch.tensor(with_a_free_part(parts, size, rng))
        x[[9, 70, 150]] += 1e4 * torch.randn(10, 8) * (flaw == "wild times")
        x = hide(x, 0.15) if flaw == "gaps" else x.float() * 1e25 if flaw == "huge" else x
        rank = 3 if flaw == "a loud series" else 2  # Which leaves free columns to follow it.
        assert (tfm.kronecker_test(x, rank, allow_missing=True).p_value < 0.05) == (size > 0)


@pytest.mark.parametrize(
    ("shape", "rank", "message"),
    [
        ((60, 8), 2, "needs two modes"),
        ((29, 5, 4), 2, "too short: kronecker_test needs 30"),
        ((40, 8, 8), 5, r"needs 50 time points at rank \(5, 5\)"),
        ((60, 3, 2), (3, 2), "explain everything"),
    ],
)
def test_bad_input(shape, rank, message):
    with pytest.raises(ValueError, match=message):
        tfm.kronecker_test(torch.randn(shape), rank)
