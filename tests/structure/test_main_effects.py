import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchtfm as tfm
from benchmarks.tasks.regimes import parts_of, with_main_effects
from building import TESTS
from helpers import distance, hide
from labelling import labelled, months

PEER = np.load(TESTS / "data" / "mefm.npz")


def panel(shape=(80, 20, 15), rank=(2, 3)):
    rng = np.random.default_rng(0)
    return map(torch.tensor, with_main_effects(parts_of(shape, rank, "white", rng), rng))


def test_they_are_those_of_mefm(device):
    found = tfm.main_effects(torch.tensor(PEER["y"], device=device))
    assert found.model.rank == tuple(PEER["rank"])
    parts = found.level, *found.effects, found.fitted
    for part, name in zip(parts, ("mu", "alpha", "beta", "fitted"), strict=True):
        assert_allclose(part.cpu(), PEER[name], rtol=0, atol=1e-8)
    assert distance(found.model, [PEER["A0"], PEER["A1"]]) < 1e-8
    squares = (PEER["y"] - PEER["fitted"]) ** 2
    assert_allclose(found.level_errors.cpu(), np.sqrt(squares.mean((1, 2)) / 120))
    assert_allclose(found.effect_errors[0].cpu(), np.sqrt(squares.mean(2) / 10))
    assert_allclose(found.effect_errors[1].cpu(), np.sqrt(squares.mean(1) / 12))


def test_its_model_gives_its_factors_from_the_data():
    found = tfm.main_effects(PEER["y"])
    assert_close(tfm.transform(PEER["y"], found.model), found.factors)


@pytest.mark.parametrize(("unit", "offset"), [(1e-25, 0), (1e25, 0), (1, 1000)])
def test_units_and_an_offset_leave_the_rank(unit, offset):
    x = torch.tensor(PEER["y"]).float()
    found, usual = tfm.main_effects(x * unit + offset), tfm.main_effects(x)
    assert found.model.rank == (2, 2)
    assert_close(found.effect_errors[0] / unit, usual.effect_errors[0], rtol=1e-2, atol=0)
    assert repr(found).split("Effects")[0] == repr(usual).split("Effects")[0]


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize(("shape", "rank"), [((80, 20, 15), (2, 3)), ((60, 12, 10, 14), (2, 1, 2))])
def test_the_rank_is_found_and_the_intervals_cover(shape, rank, gaps):
    x, true = panel(shape, rank)
    found = tfm.main_effects(hide(x, gaps), allow_missing=True)
    low, high = found.interval(0.9, 0)
    assert (found.model.rank, found.model.converged) == (rank, True)
    assert ((low < true) & (true < high)).double().mean().item() == pytest.approx(0.9, abs=0.035)


def test_a_row_with_no_values_has_an_infinite_error():
    x, _ = panel()
    x[7, 3] = torch.nan
    found = tfm.main_effects(x, (2, 3), allow_missing=True)
    assert found.effect_errors[0].isinf().nonzero().tolist() == [[7, 3]]
    assert found.fitted.isfinite().all()


def test_labels():
    x = torch.tensor(PEER["y"][:, :10])
    x[:, 3] += 20
    found, bare = tfm.main_effects(labelled(x, "array")), tfm.main_effects(x)
    frame = found.to_frame("shop").set_index(["time", "shop"])
    assert frame.loc[(months(80)[5], "s7"), "effect"] == bare.effects[0][5, 1]
    assert found.to_frame()["level"].tolist() == bare.level.tolist()
    assert repr(found).split("Effects of shop")[1].splitlines()[2].split()[::3] == ["s10", "100%"]


@pytest.mark.parametrize(
    ("x", "rank", "message"),
    [
        (torch.randn(30, 8), 1, "needs two modes"),
        (torch.randn(30, 8, 1), 1, "at least two rows"),
        (torch.randn(1, 8, 5), 1, "at least 2 time points"),
        (torch.randn(30, 8, 5), 5, "rank of mode 1 must be from 1 to 4"),
        (torch.randn(30, 8, 5), "ic", "rank must be one of 'ratio'"),
        (hide(torch.randn(30, 8, 5), 0.1), 1, "allow_missing=True"),
    ],
)
def test_bad_input(x, rank, message):
    with pytest.raises(ValueError, match=message):
        tfm.main_effects(x, rank)
