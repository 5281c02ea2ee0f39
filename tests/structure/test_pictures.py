"""Each picture shows its result's own numbers, under labels that stay as they were typed."""

import functools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchtfm as tfm
from helpers import seeded
from labelling import labelled

LABELS = {"$shop_$": ["_a", "$b_$", *"cdefgh"], "size": [*"STUVWX"]}
X = tfm.simulate(90, (8, 6), 1, noise="independent", noise_scale=0.5, generator=seeded()).x
PANEL = labelled(X, "panel", labels=LABELS)


def drawn(figure):
    figure.canvas.draw()
    return figure.axes


@functools.cache
def responses():
    return tfm.responses(tfm.tensor_ar(PANEL), 5, shocks="cholesky", x=PANEL, n_resamples=20)


def test_coefficients():
    found = tfm.summary(PANEL, responses().model)
    ax, (low, high) = (
        drawn(tfm.plot.coefficients(found, level=0.9))[1],
        found.errors.interval(0.9)[0][1],
    )
    assert_allclose(ax.images[0].get_array(), found.model.coefficients[0][1])
    assert ax.lines[0].get_xydata()[:, ::-1].tolist() == (low * high > 0).nonzero().tolist()
    assert not drawn(tfm.plot.coefficients(found.model))[0].lines


def test_responses():
    shock = "$b_$", "T"
    (ax,) = drawn(tfm.plot.responses(responses(), shock, series=[("c", "S")], level=0.8))
    assert_allclose(ax.lines[1].get_ydata(), responses().impulse(shock)[:, 2, 0])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == responses().interval(0.8, shock)[1][:, 2, 0].max()
    bare = tfm.responses(tfm.state_space(X, 1, max_iter=2), 5)
    assert [len(ax.collections) for ax in drawn(tfm.plot.responses(bare, 0))] == [0] * 4


def test_connectedness():
    found = responses().connectedness(0)
    table, net, _ = drawn(tfm.plot.connectedness(found))
    assert table.images[0].get_array()[2, 1] == found.table[2, 1]
    assert_allclose([bar.get_width() for bar in net.patches], found.net)
    assert [label.get_text() for label in table.get_yticklabels()] == LABELS["$shop_$"]


def test_history():
    story = responses().history(0)
    figure = tfm.plot.history(story, series=[("_a", "S")], count=2)
    assert_allclose(drawn(figure)[0].lines[0].get_ydata(), (X - story.base)[:, 0, 0], atol=1e-12)
    names = [text.get_text().strip() for text in figure.legends[0].get_texts()]
    assert (names[0], names[2:]) == ("_a", ["6 others", "all"])


@pytest.mark.parametrize("has_labels", [False, True])
def test_breaks(has_labels):
    x = X - X.mean(0)
    x[50:], x[10] = x[50:].roll(1, 2), 100 * x[10] + 100
    found = tfm.find_breaks(labelled(x, "panel", labels=LABELS) if has_labels else x, 1)
    first, second, sizes = drawn(tfm.plot.breaks(found))
    assert (len(first.lines), len(second.lines)) == (1, 2)
    assert second.lines[0].get_ydata().max() > 5 * first.lines[0].get_ydata().max()
    assert np.isnan(sizes.lines[0].get_ydata()).nonzero()[0].tolist() == [10]


def test_kronecker():
    test = tfm.kronecker_test(X.view(90, 4, 2, 6), 1)
    assert_allclose(
        drawn(tfm.plot.kronecker(test))[0].images[0].get_array(), 100 * test.gains.view(8, 6)
    )
    drawn(tfm.plot.kronecker(tfm.kronecker_test(PANEL, 1)))


def test_main_effects():
    found = tfm.main_effects(labelled(X + 9 * torch.eye(8)[1, :, None], "panel", labels=LABELS))
    level, shops, _ = drawn(tfm.plot.main_effects(found, count=1))
    assert_allclose(level.lines[0].get_ydata(), found.level)
    assert_allclose(shops.lines[1].get_ydata(), found.effects[0][:, 1])
    assert shops.get_legend().get_texts()[0].get_text() == "$b_$"


@pytest.mark.parametrize(
    "name", ["coefficients", "connectedness", "history", "breaks", "kronecker", "main_effects"]
)
def test_another_kind_of_result_is_refused(name):
    with pytest.raises(TypeError, match="must come from .*, but is a Responses"):
        getattr(tfm.plot, name)(responses())


def test_a_shock_and_its_responses_are_named_with_their_modes():
    labels = {"modes": ("store", "brand"), "labels": ((2, 5, 9), (1, 3))}
    x = tfm.Panel(values=torch.randn(60, 3, 2), times=tuple(range(60)), **labels)
    figure = tfm.plot.responses(tfm.responses(tfm.tensor_ar(x), 3), (2, 1), series=[(9, 3)])
    assert figure.get_suptitle() == "A generalized shock to store: 2, brand: 1"
    assert figure.axes[0].get_title() == "store: 9\nbrand: 3"
