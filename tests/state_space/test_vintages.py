"""Labelled data under a `StateSpace`: its rows, scenarios and news."""

import dataclasses
import datetime
import functools

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from benchmarks.tasks.economy import SLOW, economy
from labelling import KINDS, kind_of, labelled, times_of, values_of

LABELS = {"country": ["FR", "DE", "IT"], "indicator": ["ip", "pmi", "$ales$", "jobs", "gdp"]}
MONTHS = pd.date_range("2010-01-31", periods=130, freq="ME")
EACH_KIND = pytest.mark.parametrize("kind", KINDS)


def dressed(x, kind="panel", shuffle=None, times=MONTHS):
    return labelled(x, kind, times[: len(x)], shuffle, LABELS)


@functools.cache
def vintages():
    world = economy(120, (3, 5), (1, 2), 2)
    old, new = world.vintage(118), world.vintage(119)
    new[100, 0, 0] += 1
    return old, new, tfm.state_space(dressed(old), (1, 2), aggregated={"gdp": "growth"})


@EACH_KIND
def test_labelled_data_give_what_bare_ones_do(kind):
    _, x, model = vintages()
    own = tfm.state_space(dressed(vintages()[0], kind), (1, 2), aggregated={"gdp": "growth"})
    assert_close(
        own.coefficients, tfm.state_space(vintages()[0], (1, 2), aggregated=SLOW).coefficients
    )
    assert "aggregated=('gdp',)" in repr(own)
    given = dressed(x, kind, 1)
    assert_close(values_of(tfm.impute(given, model), LABELS), tfm.impute(x, model))
    assert kind_of(tfm.transform(given, model)) == kind
    for use in (tfm.impute, tfm.transform):
        stack = use(given, model, quantiles=[0.1, 0.9])
        high = stack[1].values if kind == "panel" else torch.tensor(stack.loc[0.9].to_numpy())
        assert_close(high.flatten(), use(x, model, quantiles=0.9).flatten())


@EACH_KIND
def test_a_scenario_is_matched_by_label_and_time(kind):
    _, x, model = vintages()
    bare = torch.full((2, 3, 5), torch.nan, dtype=torch.float64)
    bare[1, 1, 0] = -4
    wanted = tfm.forecast(x, model, 3, scenario=bare)
    for scenario in [
        {("DE", "ip"): [None, -4]},
        {(1, "ip"): pd.Series([-4], MONTHS[120:121])},
        dressed(bare[1:], kind, 2, MONTHS[120:]),
        bare.numpy(),
    ]:
        ahead = tfm.forecast(dressed(x, kind), model, 3, scenario=scenario)
        assert_close(values_of(ahead, LABELS), wanted)
        assert times_of(ahead) == list(MONTHS[119:122])
    for scenario, message in [
        ({("UK", "ip"): [1]}, "scenario names 'UK', but mode 'country' has"),
        ({"ip": [1]}, "a label for each of the modes"),
        (dressed(bare, kind, None, MONTHS[121:]), "values at 2020-03-31.* outside the horizon"),
    ]:
        with pytest.raises(ValueError, match=message):
            tfm.predict(dressed(x, kind), model, 3, scenario=scenario)


@EACH_KIND
def test_news_is_labelled_and_summed(kind):
    old, new, model = vintages()
    bare = tfm.news(old, new, model, (119, 1, 4))
    story = tfm.news(dressed(old, kind, 1), dressed(new, kind, 2), model, ("2019Q4", "DE", "gdp"))
    assert story.target == (MONTHS[119], "DE", "gdp")
    assert story.before == pytest.approx(float(tfm.forecast(old, model, 2)[1, 1, 4]))
    band = [float(end[0, 1, 4]) for end in tfm.predict(new, model, 1).interval(0.8)]
    assert story.interval(0.8) == pytest.approx(band)
    assert_close(values_of(story.impacts, LABELS), bare.impacts)
    assert values_of(story.revisions, LABELS).nonzero().tolist() == [[100, 0, 0]]
    table = story.to_frame()
    assert len(table) == (~new.isnan()).sum() - (~old.isnan()).sum()
    for mode in ("country", "indicator", "time"):
        assert story.by_mode(mode) == pytest.approx(table.groupby(mode)["impact"].sum().to_dict())
    assert story.by_mode(0)["IT"] == pytest.approx(float(bare.impacts[:, 2].sum()))
    assert repr(story).startswith(f"DE, gdp at 2019-12-31 moved from {bare.before:.4g} to")
    assert "By indicator" in story._repr_html_()


@pytest.mark.parametrize(
    ("times", "spellings"),
    [
        (MONTHS, [MONTHS[119], "2019-12", "2019", 119, datetime.date(2019, 12, 1)]),
        (MONTHS.to_period("M"), [pd.Period("2019Q4"), pd.Period("2019-12"), "2019-Q4"]),
        (MONTHS.strftime("%Y%m").astype(int), [201912, "2019-H2", 119]),
        (pd.RangeIndex(1000, 1130), [1119, 119]),
        (pd.date_range("2024-01-01", periods=130), ["2024-04-29"]),
    ],
)
def test_the_targets_time_may_be_spelt_in_many_ways(times, spellings):
    old, new, model = vintages()
    model, wanted = (
        dataclasses.replace(model, _timeline=None),
        tfm.news(old, new, model, (119, 1, 4)),
    )
    old, new = (dressed(x, "frame", None, times) for x in (old, new))
    for time in spellings:
        story = tfm.news(old, new, model, (time, "DE", -1))
        assert (story.after, story.target[0]) == (pytest.approx(wanted.after), times[119])
    for time in (-2, times[117]):
        assert tfm.news(old, new, model, (time, "DE", "gdp")).target[0] == times[117]


@pytest.mark.parametrize(("frequency", "second"), [("QE", "2025-06-30"), ("QS", "2025-04-01")])
def test_a_target_between_two_quarters_dates_is_refused(frequency, second):
    x = tfm.simulate(80, (6,), 1, noise="independent").x.numpy()
    new = pd.DataFrame(x, pd.date_range("2005-01-01", periods=80, freq=frequency))
    model = tfm.state_space(new, 1)
    for time in ("2025Q2", "2025-H1", second):
        assert tfm.news(new[:-1], new, model, (time, 5)).target[0] == pd.Timestamp(second)
    for time in ("2025-05", "2025-05-15", "2020-05"):
        with pytest.raises(ValueError, match="neither among the times"):
            tfm.news(new[:-1], new, model, (time, 5))


def test_a_target_that_is_published_is_its_own_news():
    old, new, model = vintages()
    story = tfm.news(old, new, model, (116, 0, 4))
    assert (story.after, story.deviation) == (new[116, 0, 4], 0)
    assert story.impacts.nonzero().tolist() == [[116, 0, 4]]
    assert "and is known" in repr(story)
    story = tfm.news(old, new, model, (100, 0, 0))
    assert (story.revision, story.impacts.any()) == (pytest.approx(1), False)
    story = tfm.news(new, new, model, (119, 0, 4))
    assert (story.before, story.revision, story.by_mode(0)) == (story.after, 0, {})
    assert "0 releases" in repr(story)
    assert len(tfm.plot.news(story).axes[0].patches) == 1


@pytest.mark.parametrize("by", [None, "indicator"])
def test_the_picture_leads_from_the_old_estimate_to_the_new(by):
    old, new, model = vintages()
    story = tfm.news(dressed(old), dressed(new), model, ("2019-12", "DE", "gdp"))
    figure = tfm.plot.news(story, by=by, count=4)
    figure.canvas.draw()
    bars, names = figure.axes[0].patches, [t.get_text() for t in figure.axes[0].get_yticklabels()]
    assert (bars[0].get_x(), bars[0].get_width()) == pytest.approx((story.before, story.revision))
    assert bars[-1].get_x() + bars[-1].get_width() == pytest.approx(story.after)
    assert names[-2] == f"{(5 if by else len(story.to_frame())) - 4} others"


@pytest.mark.parametrize(("loadings", "first"), [("kronecker", "FR"), ("free", "FR, ip")])
def test_the_loadings_are_drawn(loadings, first):
    model = tfm.state_space(dressed(vintages()[0]), (1, 2), aggregated=SLOW, loadings=loadings)
    figure = tfm.plot.loadings(model)
    assert figure.axes[0].get_yticklabels()[0].get_text() == first
    assert_close(torch.tensor(figure.axes[0].images[0].get_array().data), model.loadings[0])


def test_vintages_that_do_not_match_are_named():
    old, new, model = vintages()
    lost, cell = new.clone(), (-1, "DE", "gdp")
    lost[5:8, 1, 1] = torch.nan
    later = dressed(new, "frame")
    for arguments, message in [
        ((new, old, model, (-1, 0, 4)), "old has 119 times, but new only 118"),
        ((old, new[:, :2], model, (-1, 0, 4)), r"new must have shape \(T, 3, 5\)"),
        ((dressed(old), dressed(lost), model, cell), r"lacks 3 .* 2010-06-30.* \('DE', 'pmi'\)"),
        ((dressed(old), later[3:], model, cell), "they part at 2010-01-31"),
        ((later, later[:-1], model, cell), "they part at 2019-11-30"),
        ((later, later.iloc[:, :10], model, cell), r"lacks .* \('IT', "),
        ((later.rename(columns={"IT": "ES"}), later, model, cell), "old has labels .* 'ES'"),
        ((old, later, model, cell), "both be labelled, or neither"),
        ((later, later, model, (-1, "DE", "GDP")), "names 'GDP', but .* has the labels 'gdp'"),
        ((later, later, model, ("2001-01", "DE", "gdp")), "neither among the times"),
        ((later, later, model, ("soon", "DE", "gdp")), "neither among the times"),
        ((later, later, model, (-1, True, "gdp")), "names True, but mode 'country'"),
        ((later, later, model, (-1, "gdp")), "target must be a cell"),
        ((old, new, model, (-200, 0, 4)), "time of target must be at least -119"),
        ((old, new, model, (10**9, 0, 4)), "must be at most 1,000,000"),
        ((old, new, model, (-1, 3, 4)), "row of mode 0 in target"),
        ((old, new, "model", (-1, 0, 4)), "must be a StateSpace"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tfm.news(*arguments)
    whole = tfm.impute(new, model).where(torch.arange(5) < 4, torch.nan)
    with pytest.warns(tfm.DataWarning, match="most values of old are far from those of new"):
        tfm.news(whole[:-1], whole[1:], model, (-1, 0, 4))


def test_unknown_labels_and_early_dates_of_slow_rows_are_named():
    old = vintages()[0]
    for aggregated, message in [
        ({"GDP": "growth"}, "aggregated names 'GDP', but mode 'indicator' has the labels 'gdp'"),
        ({"DE": "growth"}, "that label is of mode 'country'"),
        ({"gdp": "growth", 4: "mean"}, "one row twice, as 'gdp' and as 4"),
        ({"ip": "mean"}, "the row 'ip' in aggregated has no regular pattern"),
    ]:
        with pytest.raises(ValueError, match=message):
            tfm.state_space(dressed(old), 1, aggregated=aggregated)
    with pytest.warns(tfm.DataWarning, match="first month of each 3.*mixed_frequency=True"):
        tfm.state_space(dressed(old, times=MONTHS[1:]), 1, aggregated={"gdp": "growth"})
