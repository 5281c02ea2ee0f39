"""A pandas Series, or a DataArray of one dimension, gives what its frame does."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal, assert_series_equal

import torchtfm as tfm
from helpers import seeded
from labelling import labelled, months
from made_up import sales

pytestmark = pytest.mark.usefixtures("one_filler")


@pytest.fixture
def series():
    return pd.Series(sales(48, (1,))[:, 0], months(48).rename("month"), name="units")


def test_a_series_is_forecast_and_filled_like_its_frame(series):
    series.iloc[7] = np.nan
    ahead, wanted = (tfm.predict(x, horizon=3) for x in (series, series.to_frame()))
    assert_series_equal(ahead.mean, wanted.mean["units"])
    assert_series_equal(ahead.quantile([0.1, 0.9]), wanted.quantile([0.1, 0.9])["units"])
    assert ahead.to_frame()["units"].tolist() == ahead.mean.tolist()
    assert ahead.sum("time").mean.to_numpy().sum() == pytest.approx(ahead.mean.sum())
    filled = [tfm.impute(x, generator=seeded()) for x in (series, series.to_frame())]
    assert_series_equal(filled[0], filled[1]["units"])


def test_a_data_array_of_one_dimension(series):
    array, frame = series.to_xarray(), series.to_frame()
    ahead = tfm.predict(array, tfm.tensor_ar(array), 3)
    wanted = tfm.forecast(frame, tfm.tensor_ar(frame), 3)["units"]
    xr.testing.assert_identical(ahead.mean, wanted.to_xarray())
    assert ahead.sample(5).dims == ("draw", "month")


@pytest.mark.filterwarnings("ignore:1 series are never observed")
@pytest.mark.parametrize("levels", [["time", "shop", "size"], ["shop", "time", "size"]])
def test_a_series_with_its_labels_in_the_index(levels, x):
    frame = labelled(x.cpu()[:, :4, :3], "frame").sort_index(axis=1).iloc[:, 1:]
    frame = frame.rename_axis("time")

    def long(wide):
        return wide.stack([0, 1], future_stack=True).reorder_levels(levels).sort_index().rename("v")

    given = long(frame).sample(frac=1, random_state=0)
    model = tfm.hosvd(given, 1)
    assert (model.modes, model.dims) == (("shop", "size"), (4, 3))
    found = tfm.forecast(given, model, 2).dropna().sort_index()
    assert_series_equal(found, long(tfm.forecast(frame, model, 2)))
    factors = tfm.transform(given, model).unstack([1, 2])
    assert_frame_equal(factors, tfm.transform(frame, model), check_names=False)


def test_a_series_that_is_no_series_is_refused(series):
    with pytest.raises(TypeError, match="has dtype"):
        tfm.hosvd(series.astype(str), 1)
    twice = pd.Series(1.0, pd.MultiIndex.from_tuples([(1, "a"), (1, "a"), (2, "a")]))
    with pytest.raises(ValueError, match="duplicates"):
        tfm.hosvd(twice, 1)


def test_a_message_names_an_unnamed_mode_by_its_number(x):
    frame = pd.DataFrame(x[:, :, 0].numpy(force=True))
    with pytest.raises(ValueError, match="labels in mode 0 that"):
        tfm.transform(frame.add_prefix("s"), tfm.hosvd(frame, 1))
    with pytest.raises(ValueError, match="each row of mode 0 has"):
        tfm.tensor_ar(frame[:8])
