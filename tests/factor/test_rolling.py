import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import METHODS, hide, seeded


def rolling(x, rank=2, **options):
    return tfm.rolling_factors(x, rank, **{"window": 30, "generator": seeded(), **options})


@pytest.mark.filterwarnings("ignore:.*barely varied in the fit")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options",
    [{}, {"standardize": True, "step": 2}, {"expanding": True, "step": 4}, {"allow_missing": True}],
)
def test_no_look_ahead(method, options, x):
    x = x[:45]
    features = rolling(x, method=method, **options)
    for time in (33, 38):
        changed = x.clone()
        changed[time:] = 1e9 * torch.randn_like(x[time:])
        if options.get("allow_missing"):
            changed[time:] = hide(changed[time:], 0.2)
        other = rolling(changed, method=method, **options)
        assert_close(other[: time - 30], features[: time - 30], rtol=0, atol=1e-11)
        assert not torch.allclose(other[time - 30], features[time - 30])


@pytest.mark.parametrize("method", ["hosvd", "hooi", "iterative_projection"])
@pytest.mark.parametrize(("step", "expanding"), [(1, False), (2, False), (7, False), (7, True)])
def test_rows_are_separate_fits_aligned(method, step, expanding, draw):
    x = draw(75, rank=1).x if method == "iterative_projection" else draw(75).x
    rank = 1 if method == "iterative_projection" else 2
    rows, last = [], None
    for end in range(30, 75, step):
        model = tfm.fit(x[0 if expanding else end - 30 : end], rank, method=method)
        last = tfm.align(model, last or model)
        rows.append(tfm.transform(x[end : end + step], last))
    ours = rolling(x, rank, method=method, step=step, expanding=expanding)
    assert_close(ours, torch.cat(rows), rtol=0, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_features_neither_flip_nor_swap(method, draw):
    x = draw(260, (12, 10)).x
    features = rolling(x, window=60, method=method, step=2).flatten(1)
    fixed = tfm.transform(x[60:], tfm.fit(x[:60], 2, method=method, generator=seeded())).flatten(1)
    # Differences, as each window has its own mean.
    changes = [(path[1::2] - path[::2]).view(4, 25, 4) for path in (features, fixed)]
    assert torch.cosine_similarity(*changes, dim=1).min() > 0.9


def test_chunked_input(x):
    assert_close(rolling(tfm.Chunked(x, memory=1 << 14)), rolling(x))


def test_bad_arguments(x):
    with pytest.raises(ValueError, match="window must be from 2 to 59"):
        rolling(x, window=60)
    with pytest.raises(ValueError, match="step must be at least 1"):
        rolling(x, step=0)
    with pytest.raises(TypeError, match="features keep one shape"):
        rolling(x, "bootstrap")


def test_a_constant_stretch_is_named(x):
    x[:31] = 1
    with pytest.warns(UserWarning, match="windows that end before times 30, 31"):
        assert rolling(x).isfinite().all()
