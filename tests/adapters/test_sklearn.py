import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import estimator_checks_generator

import torchtfm as tfm
from helpers import hide, seeded, wave
from labelling import labelled, months
from torchtfm.sklearn import FactorFeatures

TRUTH = tfm.simulate(120, (6, 3), (3, 2), noise="independent", noise_scale=0.1, generator=seeded())
X = TRUTH.x
FORMS = {
    "array": (X.numpy(), {}),
    "tensor": (X, {}),
    "flat": (X.flatten(1).numpy(), {"dims": (6, 3)}),
    "frame": (labelled(X, "frame"), {}),
    "flat frame": (labelled(X.flatten(1), "frame", labels={"n": range(18)}), {"dims": (6, 3)}),
    "DataArray": (labelled(X, "array"), {}),
}


ESTIMATORS = (
    FactorFeatures(),
    FactorFeatures(1, method="hooi", standardize=True, allow_missing=True),
)


@pytest.mark.filterwarnings("ignore:.*(converge|cycle|no factor|never observed|constant)")
@pytest.mark.parametrize(
    ("estimator", "check"),
    [pair for one in ESTIMATORS for pair in estimator_checks_generator(one)],
    ids=lambda value: getattr(getattr(value, "func", value), "__name__", None),
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", FORMS)
def test_a_grid_search_over_time_finds_the_true_rank(form):
    data, options = FORMS[form]
    target = (TRUTH.factors / TRUTH.factors.std(0)).sum((1, 2)).numpy()
    pipeline = make_pipeline(FactorFeatures(**options), Ridge(1e-6))
    grid = {"factorfeatures__rank": [1, (3, 1), (3, 2), 2]}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(3), error_score="raise")
    assert search.fit(data, target).best_params_ == {"factorfeatures__rank": (3, 2)}
    assert search.best_score_ > 0.9


@pytest.mark.parametrize("form", FORMS)
def test_features_are_the_factors(form):
    data, options = FORMS[form]
    features, model = FactorFeatures((3, 2), **options), tfm.fit(X, (3, 2), generator=seeded())
    factors, found = tfm.transform(X, model), features.fit_transform(data)
    np.testing.assert_array_equal(found, factors.flatten(1))
    rebuilt = tfm.reconstruct(factors, model).flatten(1)
    np.testing.assert_array_equal(features.inverse_transform(found), rebuilt)
    assert features.score(data) == tfm.explained_variance(X, model)


@pytest.mark.parametrize("seasons", [(), 12])
def test_rows_keep_their_order_and_columns_are_matched_by_label(seasons):
    x = hide(X + 5 * wave(120, 12, 6, 3), 0.02, 0)
    features = FactorFeatures(2, seasons=seasons, allow_missing=True)
    features.set_output(transform="pandas").fit(labelled(x[:77], "frame"))
    later = labelled(x[77:], "frame", months(120)[77:], shuffle=1)
    found = features.transform(later)
    assert found.index.equals(later.index)
    assert list(found) == ["factor_0_0", "factor_0_1", "factor_1_0", "factor_1_1"]
    wanted = tfm.transform(x[77:], features.model_, allow_missing=True, offset=77)
    np.testing.assert_array_equal(found.sort_index(), wanted.flatten(1))


def test_seasons_need_times():
    with pytest.raises(ValueError, match="seasons need X with times"):
        FactorFeatures(1, seasons=12).fit(X)
    with pytest.raises(ValueError, match="X must have times"):
        FactorFeatures(1, seasons=12).fit(FORMS["frame"][0]).transform(X)


def test_a_horizon_aims_the_features_at_y():
    x, y = X.flatten(1).numpy(), X[:, 0, 0].roll(1).numpy()
    features = FactorFeatures(horizon=1).fit(x, y)
    assert features.transform(x).any()
    np.testing.assert_allclose(features.transform(x), tfm.transform(x, tfm.fit_features(x, y, 1)))
    assert list(features.get_feature_names_out()) == ["outlook"]
    with pytest.raises(ValueError, match="horizon aims these features at y"):
        features.score(x)
    with pytest.raises(ValueError, match="requires y to be passed"):
        FactorFeatures(horizon=1).fit(x)


def test_in_a_pipeline_y_is_each_rows_own_goal():
    x = labelled(X, "frame")
    y = x.iloc[:, :3].sum(axis=1)
    pipeline = make_pipeline(FactorFeatures(horizon=0), Ridge()).fit(x[:90], y[:90])
    assert pipeline.score(x[90:], y[90:]) > 0.8
