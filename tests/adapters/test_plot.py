import numpy as np
import pytest

import torchtfm as tfm
from helpers import RULES, cp_series
from labelling import KINDS, labelled, months


def drawn(figure):
    figure.canvas.draw()
    return figure.axes


def test_loadings_with_labels_as_typed(x):
    model, labels = tfm.hosvd(x, 2), [["$a_$", *"bcdefghi"], range(7)]
    axes = drawn(tfm.plot.loadings(model, labels=labels))
    assert [label.get_text() for label in axes[0].get_yticklabels()] == labels[0]
    np.testing.assert_array_equal(axes[1].images[0].get_array(), model.loadings[1].cpu())
    with pytest.raises(ValueError, match=r"the model's sizes \(9, 7\)"):
        tfm.plot.loadings(model, labels=labels[::-1])


def test_eigenvalues(x):
    model = tfm.hosvd(x, 2)
    shares = drawn(tfm.plot.eigenvalues(model))[0].lines[0].get_ydata()
    np.testing.assert_allclose(shares, (model.eigenvalues[0] / model.eigenvalues[0].sum()).cpu())


@pytest.mark.parametrize("rule", RULES)
def test_rank_evidence(rule, x):
    model = tfm.fit(x, rule)
    axes = drawn(tfm.plot.rank(model))
    assert axes[1].get_title() == f"mode 1: rank {model.rank[1]}"
    if rule == "bootstrap":
        assert sum(bar.get_height() for bar in axes[2].patches) == 50


def test_factor_paths(x):
    factors = tfm.transform(x, tfm.hosvd(x, 2))
    axes = drawn(tfm.plot.factors(factors, times=[f"${t}_$" for t in range(60)]))
    np.testing.assert_array_equal(axes[2].lines[0].get_ydata(), factors[:, 1, 0].cpu())
    assert axes[3].get_xticklabels()[-1].get_text() == "$59_$"
    with pytest.raises(ValueError, match="1 to 24 factors"):
        tfm.plot.factors(x)


@pytest.mark.parametrize("horizon", [1, 6])
def test_a_forecast_with_its_band(horizon, x):
    x[-3, 2, 1] = float("nan")
    prediction = tfm.predict(x, horizon=horizon)
    figure = tfm.plot.forecast(x, prediction, series=[(0, 0), (2, 1)], level=0.8, n_past=20)
    ax = drawn(figure)[1]
    history, ahead = ax.lines
    np.testing.assert_array_equal(history.get_xydata().T, [range(40, 60), x[40:, 2, 1].cpu()])
    np.testing.assert_array_equal(ahead.get_xdata(), range(60, 60 + horizon))
    np.testing.assert_array_equal(ahead.get_ydata(), prediction.mean[:, 2, 1].cpu())
    bounds = {v for bound in prediction.interval(0.8) for v in bound[:, 2, 1].tolist()}
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == bounds


def test_a_bare_forecast_shows_the_liveliest_series(x):
    x[:, 4, 5] *= 100
    axes = drawn(tfm.plot.forecast(x, x[:3]))
    assert (len(axes), axes[0].get_title("left"), len(axes[0].collections)) == (4, "x[4, 5]", 0)
    with pytest.raises(ValueError, match=r"the dimensions of x, \(9, 7\)"):
        tfm.plot.forecast(x, x[:3, :2])
    with pytest.raises(ValueError, match="an entry for every mode"):
        tfm.plot.forecast(x, x[:3], series=(0, 1))
    with pytest.raises(ValueError, match="row of mode 1 must be from 0 to 6"):
        tfm.plot.forecast(x, x[:3], series=[(0, 7)])


@pytest.mark.parametrize("kind", KINDS)
def test_labels_and_times_are_drawn_without_being_asked(kind, x):
    x = x[:, :4, :3].cpu()
    data = labelled(x, kind)
    model = tfm.fit(data)
    shops = drawn(tfm.plot.loadings(model))[0]
    assert [label.get_text() for label in shops.get_yticklabels()] == ["s0", "s7", "s3", "s10"]
    assert drawn(tfm.plot.loadings(tfm.hosvd(x, 1), labels=data))[1].get_title() == "size"
    for picture in (tfm.plot.rank, tfm.plot.eigenvalues):
        assert drawn(picture(model))[0].get_title() == f"shop: rank {model.rank[0]}"
    path = drawn(tfm.plot.factors(tfm.transform(data, model)))[0].lines[0]
    assert list(path.get_xdata()) == list(months(60))

    shuffled, prediction = labelled(x, kind, shuffle=0), tfm.predict(data, horizon=1)
    (ax,) = drawn(tfm.plot.forecast(shuffled, prediction, series=[("s3", 49)], n_past=60))
    history, ahead = ax.lines
    assert [*history.get_xdata(), *ahead.get_xdata()] == list(months(61))
    np.testing.assert_array_equal(history.get_ydata(), x[:, 2, 1])
    assert ax.get_title("left") == "shop: s3, size: 49"
    with pytest.raises(ValueError, match="names 's4', but mode 'shop' has the labels 's0'"):
        tfm.plot.forecast(data, prediction, series=[("s4", 49)])


def test_loadings_with_their_intervals(x):
    model = tfm.hooi(labelled(x, "frame"), (2, 1))
    errors = tfm.standard_errors(x, model)
    axes = drawn(tfm.plot.loadings(model, errors=errors, level=0.8))
    assert axes[1].get_title() == "shop: factor 1"
    assert [label.get_text() for label in axes[0].get_yticklabels()] == list(model.labels[0])
    np.testing.assert_allclose(
        [bar.get_width() for bar in axes[1].patches], model.loadings[0][:, 1].cpu()
    )
    ends = np.array(axes[1].collections[0].get_segments())[..., 0].T
    np.testing.assert_allclose(ends, [bound[:, 1].cpu() for bound in errors.interval(0.8)[0]])
    with pytest.raises(ValueError, match="errors are those of other loadings"):
        tfm.plot.loadings(tfm.varimax(model), errors=errors)


def test_cp_profiles_and_factors():
    x = cp_series(60, (6, 5, 3), 2)[0]
    model = tfm.cp(labelled(x, "array"), 2)
    axes = drawn(tfm.plot.loadings(model))
    assert axes[2].get_title() == "colour"
    np.testing.assert_array_equal(axes[2].images[0].get_array(), model.loadings[2])
    assert len(drawn(tfm.plot.factors(tfm.transform(labelled(x, "array"), model)))) == 2


@pytest.mark.parametrize("kind", [*KINDS, "tensor"])
def test_held_out_values_are_drawn_as_actual_ones(kind, x):
    x = x.cpu()
    data = x if kind == "tensor" else labelled(x, kind)
    ahead = tfm.forecast(data[:50], tfm.hosvd(data[:50], 1), 6)
    given = {"x": x[:50], "actual": x[50:]} if kind == "tensor" else {"x": data}
    (ax,) = drawn(tfm.plot.forecast(prediction=ahead, series=[(2, 1)], n_past=9, **given))
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    np.testing.assert_array_equal(lines["history"][:, 1], x[41:50, 2, 1])
    np.testing.assert_array_equal(lines["actual"].T, [lines["forecast"][:, 0], x[50:56, 2, 1]])
