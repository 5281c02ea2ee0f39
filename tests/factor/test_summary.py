import html.parser

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide, seeded
from labelling import labelled

ODD = ["<b>", "a&b", "$x_1$", "two\nlines", "\x1b[31m", "東京"]


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_shares_are_each_factors_part_of_the_squares(x):
    model = tfm.hooi(x, (2, 3))
    centred = x - x.mean(0)
    factors = torch.einsum("tij,ia,jb->tab", centred, *model.loadings)
    found = tfm.summary(x, model)
    assert_close(found.shares, factors.square().sum(0) / centred.square().sum())
    assert found.explained == pytest.approx(float(found.shares.sum()))
    assert_close(tfm.summary(tfm.Chunked(x, memory=8000), model).shares, found.shares)
    assert_close(tfm.summary(hide(x, 0.03, 0), model).shares, found.shares, atol=0.02, rtol=0)


def test_the_table_gives_the_evidence_and_the_leading_labels():
    shops, sizes = torch.tensor([0.1, -0.5, 0.7, 0.5]), torch.tensor([0.0, 0.6, 0.8])
    x = torch.randn(60, 1, 1, generator=seeded()) * shops[:, None] * sizes
    data = labelled(x + 1e-3 * torch.randn(60, 4, 3, generator=seeded(1)), "frame")
    text = str(tfm.summary(data, tfm.fit(data, generator=seeded()), n_labels=1))
    assert "Rank (1, 1), chosen by the bootstrap rule, explains 100.0%" in text
    assert "shop: rank 1 (50 of 50 votes, eigenvalues" in text
    assert [line.split() for line in text.splitlines() if "+0." in line] == [
        ["0", "100.0%", "s3", "+0.70"],
        ["0", "100.0%", "48", "+0.80"],
    ]


def test_labels_stay_text(x):
    data = labelled(x[:, :6, :2].cpu(), "array", labels={"<i>": ODD, "size": [1, 2]})
    found = tfm.summary(data, tfm.hosvd(data, 2), n_labels=6)
    page = Page(found._repr_html_())
    assert page.tags == {"p", "table", "caption", "tr", "th", "td"}
    for text in (page.text, str(found)):
        assert "\x1b" not in text
        for label in ("<i>", "<b>", "a&b", "$x_1$", r"two\nlines", "東京"):
            assert label in text
