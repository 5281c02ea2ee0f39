"""The smoother, the likelihood, a step of EM and the news, beside dfms' and statsmodels'."""

import math

import numpy as np
import pytest
import torch

import torchtfm as tfm
from stored import DATA
from torchtfm._factor.state_space.aggregation import Aggregation
from torchtfm._factor.state_space.em import autoregression
from torchtfm._factor.state_space.loadings import FreeLoadings
from torchtfm._factor.state_space.regressions import Regressions
from torchtfm._factor.state_space.smoothed import Smoothed
from torchtfm._factor.state_space.smoother import smooth
from torchtfm._factor.state_space.system import Observations, System
from torchtfm._linalg.banded import matrix_of

DFMS, MQ = (
    {name: torch.from_numpy(array) for name, array in np.load(DATA / file).items()}
    for file in ("dfms.npz", "statsmodels_mq.npz")
)
SWAP = [2, 3, 0, 1]  # dfms' state has the latest factors first.


@pytest.fixture(autouse=True, params=["auto", "reference"])
def _backend(request):
    with tfm.use_backend(request.param), torch.no_grad():
        yield


def assert_same(ours, theirs):
    ours, theirs = (torch.as_tensor(one, dtype=torch.float64).squeeze() for one in (ours, theirs))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-8)


def smoothed_by_dfms(prefix=""):
    a, c, q, r, z0, p0 = (DFMS[prefix + name] for name in ("A", "C", "Q", "R", "z0", "P0"))
    initial = z0[SWAP].view(2, 2), p0[SWAP][:, SWAP]
    y = (DFMS["new"] - DFMS["mean"]) / DFMS["sd"]
    data = Observations.of(y, Aggregation.of({}, (8,), 2, y))
    return smooth(System(c[:, :2], 0 * r, r, a[:2, SWAP], q[:2, :2], *initial), data)


def test_the_smoother_and_the_likelihood_are_those_of_dfms():
    posterior = smoothed_by_dfms()
    path = posterior.path
    assert_same(torch.cat([path.means[2:], path.means[1:-1]], 1), DFMS["smoothed"])
    variances = torch.stack([matrix_of(path.covariances[t + 1 : t + 3]) for t in range(80)])
    assert_same(variances[:, SWAP][:, :, SWAP], DFMS["smoothed_var"])
    charge = int(DFMS["new"].isnan().sum()) * math.log(2 * math.pi) / 2  # dfms' for the gaps.
    assert_same(posterior.log_likelihood - charge, DFMS["loglik"])


def test_a_step_of_em_is_that_of_dfms():
    posterior = smoothed_by_dfms("step1_")
    system, counts, path = posterior.system, posterior.data.counts, posterior.path
    gram, cross, squares = Regressions.of(posterior)
    sums = Regressions(gram[:, :2, :2], cross[:, :2], squares)  # dfms fits no constant.
    loadings = FreeLoadings.of(system.loadings, counts).updated(sums, system.noise).matrix()
    transition, shocks = autoregression(path.window_moments, 2, 2)
    assert_same(loadings, DFMS["step2_C"][:, :2])
    assert_same(transition[:, SWAP], DFMS["step2_A"][:2])
    assert_same(shocks, DFMS["step2_Q"][:2, :2])
    # dfms averages over the gaps too, with the old variance in them.
    noise = (sums.residual_squares(loadings) + (80 - counts) * system.noise) / 80
    assert_same(noise, DFMS["step2_R"])
    assert_same(path.means[:2].flatten()[SWAP], DFMS["step2_z0"])
    assert_same(matrix_of(path.covariances[:2])[SWAP][:, SWAP], DFMS["step2_P0"])


def test_the_news_is_that_of_dfms():
    model = tfm.StateSpace(
        mean=DFMS["mean"],
        scale=DFMS["sd"],
        rank=(2,),
        loadings=(DFMS["C"][:, :2],),
        coefficients=torch.stack(DFMS["A"][:2].split(2, 1)),
        shock_covariance=DFMS["Q"][:2, :2],
        noise_scale=DFMS["R"].sqrt(),
        initial_covariance=DFMS["P0"][SWAP][:, SWAP],
    )
    # Our initial mean is 0, so what theirs adds to each cell is taken out first.
    states = [torch.linalg.matrix_power(DFMS["A"], t + 1) @ DFMS["z0"] for t in range(80)]
    drift = torch.stack(states) @ DFMS["C"].T * DFMS["sd"]
    story = tfm.news(DFMS["old"] - drift, DFMS["new"] - drift, model, (-1, -1))
    assert_same(story.before + drift[-1, -1], DFMS["before"])
    assert_same(story.after + drift[-1, -1], DFMS["after"])
    assert_same(story.impacts.sum(0), DFMS["impact"])


def model_of_statsmodels():
    """Their quarterly noise has the five weights too, and ours is white.

    From quarter to quarter theirs has the variance 19 s and the autocovariance 4 s. White noise and
    a third factor with the autocovariances c0 and c1 give the same, if 4 c0 + 11 c1 = 4 s. That
    factor is a moving average, of a fourth.
    """
    s = float(MQ["Rq"])
    c0, c1, fourth = 0.725 * s, 0.1 * s, 0.3 * s
    own = torch.tensor([[0, 1.0], [0, 0]]).double(), [[c0 - fourth, c1], [c1, fourth]]
    transition = torch.block_diag(MQ["Phi"], own[0])
    shocks = torch.block_diag(MQ["Qf"], torch.tensor(own[1], dtype=torch.float64))
    loadings = torch.zeros(9, 4, dtype=torch.float64)
    loadings[:, :2], loadings[8, 2] = torch.cat([MQ["Lm"], MQ["Lq"]]), 1
    lyapunov = torch.eye(16) - torch.kron(transition, transition)
    stationary = torch.linalg.solve(lyapunov, shocks.flatten()).view(4, 4)
    lagged = [torch.linalg.matrix_power(transition, lag) @ stationary for lag in range(4)]
    rows = [[lagged[i - j] if i >= j else lagged[j - i].T for j in range(4)] for i in range(4)]
    return tfm.StateSpace(
        mean=torch.zeros(9).double(),
        rank=(4,),
        loadings=(loadings,),
        coefficients=transition[None],
        shock_covariance=shocks,
        noise_scale=torch.cat([MQ["Rm"], 19 * MQ["Rq"] - 19 * c0 - 32 * c1]).sqrt(),
        initial_covariance=torch.cat([torch.cat(row, 1) for row in rows]),
        aggregated={8: (1.0, 2.0, 3.0, 2.0, 1.0)},
    )


def test_the_likelihood_of_mixed_frequencies_is_that_of_statsmodels():
    found = Smoothed.of(MQ["old"], model_of_statsmodels())
    assert_same(found.posterior.log_likelihood, MQ["loglik"])


def test_the_news_is_that_of_statsmodels():
    story = tfm.news(MQ["old"], MQ["new"], model_of_statsmodels(), (-1, -1))
    for name in ("before", "revision", "after"):
        assert_same(getattr(story, name), MQ[name])
    table = story.to_frame()
    table["surprise"] = table["actual"] - table["expected"]
    for name in ("surprise", "weight", "impact"):
        assert_same(table[name].tolist(), MQ[name])
    assert_same(story.impacts[story.impacts != 0], MQ["impact"])
