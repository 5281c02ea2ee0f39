"""Warnings have classes, so that users need not filter by text."""

import re
import warnings

import pytest
import torch

import torchtfm as tfm
from building import ROOT


def growing():
    return 1.2 ** torch.arange(40.0).view(-1, 1) * torch.rand(3).add(1) + torch.randn(40, 3)


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        (
            tfm.DataWarning,
            lambda: tfm.hosvd(torch.randn(40, 3) * torch.arange(3), 1, standardize=True),
        ),
        (tfm.FitWarning, lambda: tfm.tensor_ar(growing())),
        (tfm.RankWarning, lambda: tfm.fit(torch.randn(200, 9, 9), "contrast")),
        (tfm.ForecastWarning, lambda: tfm.forecast(growing(), tfm.hosvd(growing(), 1), 30)),
    ],
)
def test_a_warning_is_silenced_by_its_class_and_is_still_a_user_warning(kind, call):
    with pytest.warns(UserWarning, match="[a-z]") as caught:
        call()
    assert {(one.category, one.filename) for one in caught} == {(kind, __file__)}
    for silenced in (kind, tfm.TorchtfmWarning):
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", silenced)
            call()


def test_no_warning_goes_round_the_classes():
    sources = (ROOT / "torchtfm").rglob("*.py")
    direct = [path.name for path in sources if re.search(r"warnings\.warn\(", path.read_text())]
    assert direct == ["warning.py"]
