import numpy as np
import pytest
from matplotlib import pyplot

import torchtfm as tfm
from building import run_python
from helpers import RULES


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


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


def test_extras_are_not_imported_until_used():
    code = "import sys, torchtfm; print({'matplotlib', 'narwhals', 'pandas'} & set(sys.modules))"
    assert run_python("-c", code).stdout.strip() == "set()"
