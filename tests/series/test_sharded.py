"""Processes that each hold a stretch of time."""

import signal
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import torchtfm as tfm
from every_call import tensors_of
from helpers import METHODS, RULES, choose, cp_series, distance, estimate, hide, seeded
from processes import Dying, Group
from torchtfm._factor.rank import resample_screening, voting
from torchtfm._series import screening


@pytest.fixture(scope="module", params=[2, 3])
def group(request, tmp_path_factory):
    with Group(request.param, tmp_path_factory.mktemp("group")) as group:
        yield group


@pytest.fixture
def x():
    return tfm.simulate(90, (7, 6), noise_scale=0.3, generator=seeded()).x + 1e6


def splits(x, group):
    """Uneven shards, one shorter than any lag, and an empty one."""
    cuts = {2: [[53], [1], [0]], 3: [[20, 21], [40, 40], [1, 2]]}[len(group.ends)]
    return [[shard.numpy() for shard in x.tensor_split(at)] for at in cuts]


def answer(x, name, **options):
    return (choose if name in RULES else estimate)(name, x, **options)


def sharded_answer(shard, name, **options):
    return answer(tfm.Sharded(shard), name, **options)


@pytest.mark.parametrize("name", [n for n in (*METHODS, *RULES) if n != "truncated"])
def test_every_process_gets_the_answer_in_memory(name, group, x):
    options = {"lags": 3} if "pup" in name or name in ("ratio", "ic") else {}
    wanted = answer(x, name, **options)
    for shards in splits(x, group):
        results = group.run(sharded_answer, shards, name, **options)
        assert [result.rank for result in results] == [wanted.rank] * len(shards)
        if name in METHODS:
            assert distance(results[0], wanted) < 1e-8
            assert_close(results[-1].loadings, results[0].loadings, rtol=0, atol=0)
            assert_close(results[-1].mean, wanted.mean, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["iterative_projection", "whitened", "itipup", "validation"])
def test_a_mode_that_is_longer_than_the_series(name, group):
    x = tfm.simulate(60, (2, 140), (1, 2), noise="independent", generator=seeded()).x
    options = {} if name in RULES else {"rank": (1, 2)}
    wanted = answer(x, name, **options)
    for shards in splits(x, group):
        for result in group.run(sharded_answer, shards, name, **options):
            assert result.rank == wanted.rank
            assert name in RULES or distance(result, wanted) < 1e-8


def sharded_forecast(shard):
    return tfm.forecast(tfm.Sharded(shard), tfm.fit_dynamics(tfm.Sharded(shard)), 3).numpy()


def test_every_process_gets_the_dynamics_in_memory(group, x):
    x = hide(x - 1e6, 0.05)
    wanted = tfm.forecast(x, horizon=3)
    for shards in splits(x, group)[::2]:
        for result in group.run(sharded_forecast, shards):
            assert_close(torch.from_numpy(result), wanted, rtol=0, atol=1e-4)


def further_answers(x):
    x = tfm.Sharded(x) if dist.is_initialized() else x
    autoregression = tfm.tensor_ar(x, 2, method="mle")
    return [
        autoregression.coefficients,
        tfm.predict(x, autoregression, 2).interval(),
        tfm.cp(x, 2, lags=2).loadings,
        tfm.cp(x).loadings,
        tfm.standard_errors(x, tfm.tensor_ar(x, "bic")).coefficients[0],
        [tfm.find_breaks(x, 1, n_resamples=40, generator=seeded())._path],
        tfm.standard_errors(x, tfm.fit(x, 2, generator=seeded())).loadings,
        tfm.whitened(x, 2, noise="full", generator=seeded()).loadings,
    ]


def further_answers_as_arrays(shard):
    return [tensor.numpy() for tensor in tensors_of(further_answers(shard))]


def test_every_process_gets_the_further_estimators_in_memory(group):
    x = cp_series(90, (7, 6), 2)[0]
    wanted = tensors_of(further_answers(x))
    for shards in splits(x, group)[1:]:
        for result in group.run(further_answers_as_arrays, shards):
            assert_close(list(map(torch.from_numpy, result)), wanted, rtol=0, atol=1e-7)


def screened_answer(shard, first_is_chunked):
    """The model, and how many modes were screened in float32."""
    is_chunked = first_is_chunked and dist.get_rank() == 0
    with (
        mock.patch.object(screening, "_LEAST_MULTIPLY_ADDS", 0),
        mock.patch.object(screening, "contenders", wraps=screening.contenders) as contenders,
    ):
        model = sharded_answer(tfm.Chunked(shard) if is_chunked else shard, "pre_averaging")
    return model, contenders.call_count


@pytest.mark.parametrize(("first_is_chunked", "n_screened"), [(False, 2), (True, 0)])
def test_all_processes_screen_samples_or_none_does(group, x, first_is_chunked, n_screened):
    wanted = answer(x, "pre_averaging")
    for shards in splits(x, group):
        for model, count in group.run(screened_answer, shards, first_is_chunked):
            assert count == n_screened
            assert distance(model, wanted) < 1e-8


def screened_rank(shard):
    """The estimate, and how many modes' resamples were screened in float32."""
    with (
        mock.patch.object(screening, "_LEAST_MULTIPLY_ADDS", 0),
        mock.patch.object(resample_screening, "in_doubt", wraps=voting.in_doubt) as in_doubt,
    ):
        return sharded_answer(shard, "bootstrap"), in_doubt.call_count


@pytest.mark.parametrize(("scale", "n_screened"), [(1, 2), (1e18, 0), (1e-22, 0)])
def test_resamples_are_screened_across_processes(group, scale, n_screened):
    x = scale * tfm.simulate(90, (14, 12), generator=seeded()).x
    wanted = answer(x, "bootstrap")
    for shards in splits(x, group):
        for found, count in group.run(screened_rank, shards):
            assert (count, found.thresholds) == (n_screened, wanted.thresholds)
            assert_close(found.votes, wanted.votes)
            assert_close([s[:2] for s in found.spectra], [s[:2] for s in wanted.spectra])


def pipeline(x, options):
    # Each process has a seed of its own, and the first one's must prevail.
    seed = dist.get_rank() if dist.is_initialized() else 0
    model = tfm.fit(x, standardize=True, generator=seeded(seed), **options)
    return (
        tfm.transform(x, model, **options),
        tfm.explained_variance(x, model, **options),
        tfm.forecast(x, model, 2, **options),
        tfm.predict(x, model, 2, **options).quantile(0.9),
    )


def sharded_pipeline(shard, options):
    on_disk = dist.get_rank() == 0
    return pipeline(tfm.Sharded(tfm.Chunked(shard, memory=1 << 14) if on_disk else shard), options)


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_whole_pipeline_with_a_chunked_shard(group, x, gaps):
    x, options = hide(x, gaps), {"allow_missing": bool(gaps)}
    factors, *rest = pipeline(x, options)
    for shards in splits(x, group):
        results = group.run(sharded_pipeline, shards, options)
        assert_close(torch.cat([result[0] for result in results]), factors, rtol=0, atol=1e-7)
        assert_close(results[-1][1:], rest, rtol=0, atol=1e-7)


def test_one_bad_shard_is_an_error_on_every_process(group, x):
    *good, last = splits(x, group)[0]
    with_nan = last.copy()
    with_nan[-1, 2, 3] = torch.nan
    for bad, message in [
        (with_nan, f"NaN at (89, 2, 3), in the shard of process {len(good)}"),
        (last[:, :5], "shards may differ in length only"),
        (last.astype("float32"), "in float32"),
        (last[:, 0, 0], "(T, d_1, ..., d_K)"),
    ]:
        for error in group.run(sharded_answer, [*good, bad], "hooi"):
            assert isinstance(error, ValueError)
            assert message in str(error)


def sharded_transform(shard, model):
    return tfm.transform(tfm.Sharded(shard), model)


def test_a_nan_stops_transform_on_every_process(group, x):
    model = tfm.hosvd(x, 1)
    x[0, 0, 0] = torch.nan
    for error in group.run(sharded_transform, splits(x, group)[0], model):
        assert "NaN at (0, 0, 0)" in str(error)


def fit_at_own_rank(shard):
    return tfm.hosvd(tfm.Sharded(shard), dist.get_rank() + 1)


def test_unlike_calls_are_an_error_on_every_process(group, x):
    for error in group.run(fit_at_own_rank, splits(x, group)[0]):
        assert "every process must make the same call" in str(error)


def test_a_killed_process_ends_the_other(x, tmp_path):
    with Group(2, tmp_path) as group:
        group.send(sharded_answer, [x[:50].numpy(), tfm.Chunked(Dying(x[50:].numpy()))], "hooi")
        assert isinstance(group.receive(0), RuntimeError)
        group.processes[1].join()
        assert group.processes[1].exitcode == -signal.SIGKILL


def test_without_a_group(x):
    with pytest.raises(ValueError, match="init_process_group"):
        tfm.fit(tfm.Sharded(x))
