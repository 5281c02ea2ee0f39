import numpy as np
import pytest
import torch

import torchtfm as tfm


def test_the_parts_add_up():
    truth = tfm.simulate(7, (5, 4, 3), (3, 2, 1))
    common = torch.einsum("tabc,ia,jb,kc->tijk", truth.factors, *truth.loadings)
    torch.testing.assert_close(truth.x, truth.mean + common + truth.noise)


@pytest.mark.parametrize("df", [None, 8])
def test_factors_are_the_papers_autoregression_at_unit_variance(df):
    path = tfm.simulate(50_000, (1,), 1, df=df).factors[:, 0].numpy()
    lagged = np.column_stack([path[5 - lag : -lag] for lag in range(1, 6)])
    coefficients = np.linalg.lstsq(lagged, path[5:])[0]
    np.testing.assert_allclose(coefficients, [0.7, 0.3, -0.4, 0.2, -0.1], atol=0.02)
    assert path.var() == pytest.approx(1, abs=0.05)
    shocks = path[5:] - lagged @ coefficients
    assert np.mean(shocks**4) / shocks.var() ** 2 == pytest.approx(4.5 if df else 3, abs=0.4)


def test_three_fibres_in_ten_carry_the_common_noise():
    variances = tfm.simulate(200, (20, 400)).noise.square().mean((0, 1))
    assert (variances > 5).double().mean() == pytest.approx(0.3, abs=0.06)
    assert variances[variances < 5].mean() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("setting", "weakness"), [("Ia", (0, 0)), ("IIb", (0, 0.2)), ("IIIa", (0.1, 0.2))]
)
def test_settings(setting, weakness):
    loading = tfm.simulate_setting(setting, 2, (400,)).loadings[0] * 400 ** torch.tensor(weakness)
    np.testing.assert_allclose(loading.amax(0), 2, atol=0.06)
    np.testing.assert_allclose(loading.amin(0), -2 * setting.endswith("a"), atol=0.06)


def test_neighbours_noise_has_its_correlations():
    noise = tfm.simulate(4000, (5, 4), noise="neighbours", correlation=(0.8, -0.4)).noise
    steps = [np.abs(np.subtract.outer(range(size), range(size))) for size in (5, 4)]
    wanted = np.kron(0.8 ** steps[0], (-0.4) ** steps[1])
    np.testing.assert_allclose(noise.flatten(1).T.cov(), wanted, atol=0.15)


def test_bad_arguments():
    with pytest.raises(ValueError, match="correlation is for noise='neighbours'"):
        tfm.simulate(5, (3,), correlation=0.5)
    with pytest.raises(ValueError, match="correlation must be finite, at least -1 and at most 1"):
        tfm.simulate(5, (3,), noise="neighbours", correlation=2)
    with pytest.raises(ValueError, match="setting must be one of 'Ia'"):
        tfm.simulate_setting("IV")
    with pytest.raises(ValueError, match="df must be finite, above 2"):
        tfm.simulate(5, (3,), df=2)
    with pytest.raises(TypeError, match="dims must be a sequence"):
        tfm.simulate(5, 3)
