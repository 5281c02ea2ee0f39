"""The Chronos adapter, against the package's own calls."""

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide, one_factor, rms, wave

NAME, LEVELS = "amazon/chronos-bolt-tiny", torch.arange(1, 10) / 10
FULL = 10 + one_factor(132, 0.8, 0.3)[0] + 2 * wave(132, 12, 6, 5)
X, SHARES = FULL[:120], [n / 10 for n in range(1, 10)]


@pytest.fixture(scope="module")
def bolt():
    import chronos

    return chronos.BaseChronosPipeline.from_pretrained(NAME, device_map="cpu")


def test_each_series_gets_the_packages_own_quantiles(bolt, tmp_path):
    x = hide(X, 0.1)
    wanted = bolt.predict_quantiles(x[-64:, 4, 2].float(), 5, SHARES)[0][0].T.double()
    bolt.model.save_pretrained(tmp_path)
    for model in NAME, tmp_path, str(tmp_path), bolt:
        found = tfm.pretrained.chronos(model, context_length=64, batch_size=7)(x, 5, {}, LEVELS)
        assert_close(found[..., 4, 2], wanted, rtol=1e-4, atol=0)


def test_it_serves_as_a_member_and_as_a_rival(bolt):
    named = {"chronos": tfm.pretrained.chronos(bolt)}
    scores = tfm.backtest(FULL, horizon=12, windows=1, members=named, rivals=named)
    ahead = tfm.predict(X, horizon=12, members=named)
    assert 0.05 < ahead.weights["chronos"] < 0.95
    assert scores.rmse["torchtfm"] == pytest.approx(rms(ahead.mean - FULL[120:]))
    assert max(scores.sql["torchtfm"], scores.sql["chronos"]) < scores.sql["last value"]


def test_chronos_2_gets_each_series_own_covariates():
    import chronos
    from chronos.chronos2 import Chronos2CoreConfig, Chronos2Model

    sizes = dict.fromkeys(["input_patch_size", "output_patch_size", "input_patch_stride"], 8)
    settings = sizes | {"context_length": 128, "quantiles": SHARES, "use_reg_token": True}
    config = Chronos2CoreConfig(16, 4, 16, 1, 2, initializer_factor=1.0, chronos_config=settings)
    pipeline = chronos.Chronos2Pipeline(Chronos2Model(config).eval())  # Small, and untrained.
    member = tfm.pretrained.chronos(pipeline)
    known = {"price": torch.rand(125, 6, 1), 7: torch.randn(125)}
    columns = {"a": known[7], "b": known["price"][:, 4, 0]}
    past, future = ({n: c[at] for n, c in columns.items()} for at in (slice(120), slice(120, None)))
    entry = {"target": X[:, 4, 2].float(), "past_covariates": past, "future_covariates": future}
    wanted = pipeline.predict_quantiles([entry], 5, SHARES)[0][0][0].T.double()
    assert_close(member(X, 5, known, LEVELS)[..., 4, 2], wanted, rtol=1e-4, atol=1e-4)
    assert not torch.allclose(member(X, 5, {}, LEVELS)[..., 4, 2], wanted, rtol=1e-3)


def test_what_is_no_model_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="there is no folder .*absent"):
        tfm.pretrained.chronos(tmp_path / "absent")
    with pytest.raises(TypeError, match="a folder or a Chronos pipeline, but is a NoneType"):
        tfm.pretrained.chronos(None)
