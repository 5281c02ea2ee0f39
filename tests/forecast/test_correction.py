"""The nonlinear correction."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import persistent, rms, seeded
from torchtfm._forecast.correction.features import Queries, Situation, features
from torchtfm._forecast.correction.network import untrained
from torchtfm._forecast.correction.training import AdamW, Examples, Pinball, training_steps


@pytest.fixture(scope="module")
def bent():
    """`x_t = cos(2.5 x_{t-1}) + e_t`, of which a line explains little."""
    x = 0.3 * persistent(900, 4, 3, slope=0)
    for time in range(1, len(x)):
        x[time] += (2.5 * x[time - 1]).cos()
    return x


@pytest.fixture(scope="module")
def model(bent):
    return tfm.fit_dynamics(bent[:800], ())


def test_it_learns_what_a_line_cannot_and_keeps_its_bands_honest(bent):
    linear, auto = (
        tfm.backtest(bent, n_scored=100, level=0.8, seasons=(), nonlinear=nonlinear)
        for nonlinear in (False, "auto")
    )
    assert auto.rmse["torchtfm"] < 0.36 < 0.5 < linear.rmse["torchtfm"]  # The noise is 0.3.
    assert 0.75 < auto.coverage < 0.88


def test_it_stands_back_where_the_line_is_right():
    x = persistent(800, 4, 3, slope=0.7)
    linear, forced = (tfm.forecast(x, horizon=3, nonlinear=flag) for flag in (False, True))
    assert rms(forced - linear) < 0.05  # Under 1% of the squared error.


def test_auto_leaves_a_short_history_linear(bent):
    texts = [
        str(tfm.summary(bent, tfm.fit_dynamics(bent[:300], nonlinear=n))) for n in ("auto", True)
    ]
    assert ["no weight" in text for text in texts] == [True, False]


def test_the_same_call_gives_the_same_result_and_draws_nothing(bent, model):
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    with torch.inference_mode():
        again = tfm.forecast(bent[:800], horizon=5, seasons=())
    assert torch.equal(again, tfm.forecast(bent[:800], model, 5))
    assert torch.equal(torch.get_rng_state(), state)
    assert (np.random.get_state()[1] == numpy_state).all()


def test_quantiles_paths_and_mean_agree_and_are_stored(bent, model, tmp_path):
    tfm.save(model, tmp_path / "model")
    ahead = pickle.loads(pickle.dumps(tfm.predict(bent, tfm.load(tmp_path / "model"), 3)))
    quantiles, paths = ahead.quantile([0.1, 0.5, 0.9]), ahead.sample(4000, generator=seeded())
    assert torch.equal(quantiles, tfm.predict(bent, model, 3).quantile([0.1, 0.5, 0.9]))
    assert_close(
        paths.quantile(torch.tensor([0.1, 0.5, 0.9]).to(paths), 0), quantiles, rtol=0, atol=0.05
    )
    assert_close(paths.mean(0), ahead.mean, rtol=0, atol=0.12)  # They spread by 0.7.


def test_units_and_the_start_of_x_do_not_matter(bent, model):
    wanted = tfm.forecast(bent, model, 4)
    assert_close(tfm.forecast(bent[300:], model, 4, offset=300), wanted)
    scaled = tfm.forecast(1e6 * bent, tfm.fit_dynamics(1e6 * bent[:800], ()), 4)
    assert_close(scaled / 1e6, wanted, rtol=0, atol=0.05)


def test_no_input_knows_a_value_after_its_origin():
    values, usual, driver = (persistent(200, 6, slope=0.5, seed=n).T.float() for n in range(3))
    ones = torch.ones(12)
    queries = Queries(
        torch.arange(12) % 6, torch.full((12,), 150), torch.arange(1, 37, 3), ones, ones
    )

    def inputs(values):
        drivers = (driver.view(3, 2, -1), driver[:3, None])
        situation = Situation(values, usual, torch.zeros(6, 1), drivers, (3, 2), (7, 28), 0)
        return features(situation, queries, torch.zeros(6, 1), (7, 28), 150)

    later, earlier = (values + (torch.arange(200) > time) for time in (150, 149))
    assert torch.equal(inputs(later), inputs(values))
    assert not torch.equal(inputs(earlier), inputs(values))


def test_the_written_gradient_is_autograds():
    rng = np.random.default_rng(0)
    shape = untrained(2, 5, 7, rng, torch.empty(0))
    weights = (
        0.3 * torch.randn(sum(w.numel() for w in shape), generator=seeded())
    ).requires_grad_()
    batch = Examples(*(torch.rand(2, 30, n, generator=seeded(n)) for n in (5, 1, 1, 2)))
    loss = Pinball(torch.tensor([0.1, 0.5, 0.9]), torch.tensor([-1.2, 0.1, 1.4]))
    network = shape.viewing(weights)
    (3 * loss.losses(network(batch.inputs), batch).sum()).backward()
    with torch.no_grad():
        layers = network.layers(batch.inputs)
        found = network.gradients(batch.inputs, layers, loss.gradient(network(batch.inputs), batch))
    assert_close(found, weights.grad, rtol=1e-4, atol=1e-4)


def test_the_training_steps_are_those_of_torchs_adamw():
    shape = untrained(2, 5, 16, np.random.default_rng(0), torch.empty(0))
    theirs = 0.3 * torch.randn(sum(w.numel() for w in shape), generator=seeded())
    vectors = torch.stack([theirs, theirs, 0 * theirs, 0 * theirs])
    examples = Examples(*(torch.rand(90, n, generator=seeded(n)) for n in (5, 1, 1, 2)))
    loss = Pinball(torch.tensor([0.1, 0.5, 0.9]), torch.tensor([-1.2, 0.1, 1.4]))
    rows = torch.randint(90, (5, 2, 30), generator=seeded())
    with torch.no_grad():
        for done, part in ((0, rows[:2]), (2, rows[2:])):
            training_steps(vectors, shape, examples, loss, part, AdamW.after(done, len(part)))
    optimiser = torch.optim.AdamW([theirs.requires_grad_()], 3e-3, (0.9, 0.99), 1e-8, 0.1)
    for batch in map(examples.at, rows):
        optimiser.zero_grad()
        (3 * loss.losses(shape.viewing(theirs)(batch.inputs), batch).sum()).backward()
        optimiser.step()
    assert_close(vectors[0], theirs)


def test_a_bad_switch_is_refused(bent, model):
    with pytest.raises(ValueError, match="nonlinear must be 'auto', True or False"):
        tfm.fit_dynamics(bent, nonlinear="yes")
    with pytest.raises(ValueError, match="nonlinear cannot be given with a fitted Dynamics"):
        tfm.forecast(bent, model, 1, nonlinear=False)
