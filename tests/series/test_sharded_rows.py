"""Processes that each hold some rows of a mode, on loopback."""

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchtfm as tfm
from helpers import hide, seeded, shops, tiles_of_size
from processes import Dying, Group

LENGTH = 90


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    with Group(3, tmp_path_factory.mktemp("group")) as group:
        yield group


@pytest.fixture
def x():
    return hide(shops(LENGTH, 4, 12), 0.03).numpy()


def answers(x, covariates, size):
    with tiles_of_size(size):
        model = tfm.fit_dynamics(x, covariates=covariates, nonlinear=False)
    ahead = tfm.predict(x, model, 3, covariates=covariates)
    paths = ahead.sample(2, generator=seeded())
    return torch.cat([ahead.mean[None], ahead.quantile([0.1, 0.9]), paths]).numpy()


def sharded_answers(own, mode, size):
    shard, covariates = own
    return answers(tfm.Sharded(shard, mode=mode), covariates, size)


@pytest.mark.parametrize(
    ("mode", "edges", "size"), [(1, [5, 6], 16), (0, [1, 3], 16), (1, [4, 8], 48)]
)
def test_each_process_gets_its_rows_of_the_answer_in_memory(group, x, mode, edges, size):
    random = np.random.default_rng(0)
    price, heat = random.random((LENGTH + 3, 1, 12)), random.random(LENGTH + 3)
    x = x - 5 * price[:LENGTH]
    prices = np.split(price, edges, 2) if mode else [price] * 3
    shards = np.split(x, edges, mode + 1)
    each = [
        (shard, {"price": own, "heat": heat}) for shard, own in zip(shards, prices, strict=True)
    ]
    found = np.concatenate(group.run(sharded_answers, each, mode, size), mode + 2)
    np.testing.assert_allclose(found, answers(x, {"price": price, "heat": heat}, size), atol=1e-3)


def test_stretches_of_time_share_the_tiles_and_all_get_the_model(group, x):
    for found in group.run(
        sharded_answers, [(part, None) for part in np.split(x, [40, 40])], None, 16
    ):
        np.testing.assert_allclose(found, answers(x, None, 16), atol=1e-3)


def held_tiles(shard):
    with tiles_of_size(16):
        model = tfm.fit_dynamics(tfm.Sharded(tfm.Chunked(shard), mode=1))
    with pytest.raises(ValueError, match="only its own process's rows"):
        tfm.forecast(np.ones((LENGTH, 4, 12)), tfm.load(model.state_dict()), 1)
    return [state is not None for state in model._states]


def test_a_process_keeps_only_the_tiles_of_its_rows(group, x):
    assert group.run(held_tiles, np.split(x, 3, 2)) == np.eye(3, dtype=bool).tolist()


def forecast_of_rows(shard, mode=1, **options):
    return tfm.forecast(tfm.Sharded(shard, mode=mode), horizon=2, **options).numpy()


def test_pairs_that_do_not_exist_are_found_across_processes(group, x):
    x[:, np.arange(4)[:, None] != np.arange(12) // 3] = np.nan
    found = np.concatenate(group.run(forecast_of_rows, np.split(x, 3, 2)), 2)
    np.testing.assert_array_equal(np.isnan(found[0]), np.isnan(x).all(0))


def test_one_bad_shard_is_an_error_in_all(group, x):
    *good, last = np.split(x, 3, 2)
    infinite = last.copy()
    infinite[7, 2, 1] = np.inf
    for bad, message in [
        (last[1:], "may differ in the rows of mode 1 only"),
        (last[:, :3], "may differ in the rows of mode 1 only"),
        (infinite, "inf at (7, 2, 9)"),
    ]:
        for error in group.run(forecast_of_rows, [*good, bad]):
            assert isinstance(error, ValueError)
            assert message in str(error)


def with_own_covariate(shard, lengths, names):
    index = dist.get_rank()
    known = {names[index]: np.arange(lengths[index])}
    return tfm.fit_dynamics(tfm.Sharded(shard, mode=1), covariates=known)


def test_one_bad_covariate_is_an_error_in_all(group, x):
    first, second, third = group.run(with_own_covariate, np.split(x, 3, 2), [90, 80, 90], "aaa")
    assert "need 90 time points" in str(second)
    assert "process 1 has failed" in str(first) == str(third)
    for error in group.run(with_own_covariate, np.split(x, 3, 2), [90] * 3, "aab"):
        assert "the covariates of process 2 differ" in str(error)


def factor_model(shard):
    return tfm.fit(tfm.Sharded(shard, mode=1))


def test_what_cannot_take_such_shards_says_so(group, x):
    for error in group.run(factor_model, np.split(x, 3, 2)):
        assert "give each process a stretch of time" in str(error)
    for error in group.run(forecast_of_rows, np.split(x, 3, 2), 2):
        assert "mode must be from 0 to 1" in str(error)


def test_a_killed_process_ends_the_other(x, tmp_path):
    ours, theirs = np.split(x, 2, 2)
    with Group(2, tmp_path) as group:
        group.send(forecast_of_rows, [ours, tfm.Chunked(Dying(theirs, 2))])
        assert isinstance(group.receive(0), RuntimeError)
