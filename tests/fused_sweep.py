"""Compares the CPU library's fused steps with their twins, and with literal formulas."""

import functools
import itertools
import warnings
from unittest import mock

import numpy as np
import torch

import literal
import torchtfm as tfm
from sweeping import around, assert_near
from torchtfm._base.progress import Progress
from torchtfm._estimation.outliers import are_calm
from torchtfm._factor.loadings.projection_fast_path import halving_run
from torchtfm._factor.rank.bootstrap_fast_path import resample_vote
from torchtfm._factor.rank.voting import Ballot
from torchtfm._factor.state_space.aggregation import Aggregation
from torchtfm._factor.state_space.em import em_sweep
from torchtfm._factor.state_space.loadings import FreeLoadings
from torchtfm._factor.state_space.path import smooth_path
from torchtfm._factor.state_space.start import Start, warmed_up
from torchtfm._factor.state_space.system import Observations, System, Volatility
from torchtfm._linalg.banded import band_of, matrix_of, solve_banded
from torchtfm._linalg.change_basis import change_basis
from torchtfm._series.condense import condensed_rows
from torchtfm._series.directions import directional_scatters, next_directions
from torchtfm._series.draws import mark_smallest, weigh_draws
from torchtfm._series.samples import rough_scatter
from torchtfm._series.selection import sum_of_best
from torchtfm.ops import _dispatch


def both(kernels, step, *arguments):
    """The kernel's result, and the twin's in double precision. Each gets copies of its own."""

    def converted(value, change):
        if isinstance(value, list):
            return [converted(item, change) for item in value]
        return change(value) if isinstance(value, torch.Tensor) else value

    ours = kernels.run(step.__name__, *(converted(a, torch.clone) for a in arguments))
    with tfm.use_backend("reference"):
        return ours, step(*(converted(a, lambda t: t.double().clone()) for a in arguments))


def unit_directions(members, dims, dtype):
    parts = [torch.randn(members, size, 1, dtype=dtype) for size in dims]
    return [part / part.norm(dim=1, keepdim=True) for part in parts]


def projection_cases():
    """(members, times, dims)."""
    for size in around(1, 4, 8, 16, 24, 48):
        yield from ((1, 5, dims) for dims in [(size, 3), (3, size), (2, size, 3)])
    yield from ((2, times, (5, 3)) for times in around(2, 8, 256))
    yield from [(9, 4, (3, 2, 4, 3)), (2, 3, (1, 1, 1)), (1, 3, (2, 1, 3, 1, 2))]
    yield from [(1, 301, (37, 41)), (1, 70_000, (3, 5))]  # Threads, and several blocks of time.


def sweep_projections(kernels, dtype):
    for case in projection_cases():
        members, times, dims = case
        x, center = (torch.randn(members, *t, *dims, dtype=dtype) for t in ([times], []))
        earlier = [unit_directions(members, dims, dtype) for _ in range(1 + times % 4)]
        ours, twins = both(kernels, directional_scatters, x, center, earlier[0])
        largest = max(twin.amax() for twin in twins)
        for pair in zip(ours, twins, strict=True):
            yield assert_near(*pair, ("directional_scatters", *case), largest)
        if times <= 5:
            vectors = [part[-1, :, 0].double().numpy() for part in earlier[0]]
            for mode, matrices in enumerate(ours):
                weights = [literal.kron_except(vectors, mode)]
                sums = literal.fibre_sum((x[-1] - center[-1]).numpy(), weights, mode)[0]
                assert_near(matrices[-1], torch.from_numpy(sums.T @ sums), case, largest)

        # A clear leading eigenvalue, so that the directions are well defined.
        spikes = zip(unit_directions(members, dims, dtype), ours, strict=True)
        matrices = [spike * spike.mT + 0.1 * own / largest.item() for spike, own in spikes]
        (ours, sines), (twins, twin_sines) = both(
            kernels, next_directions, center, matrices, earlier
        )
        for pair in zip([*ours, sines], [*twins, twin_sines], strict=True):
            yield assert_near(*pair, ("next_directions", *case), scale=1)


def sweep_halving_runs(kernels, dtype):
    for dims in [(1, 1), (2, 5), (9, 8), (47, 49), (5, 1, 4), (3, 4, 2, 5)]:
        truth, center = unit_directions(1, dims, dtype), torch.randn(1, *dims, dtype=dtype)
        pattern = torch.from_numpy(
            literal.kron_except([q.view(-1).numpy() for q in truth], len(dims))
        )
        signal = 30 * torch.randn(20, 1, dtype=dtype) * pattern.to(dtype)
        x = center + torch.randn(1, 20, *dims, dtype=dtype) + signal.view(20, *dims)
        start = [q + 0.3 * q.roll(1, 1) for q in truth]
        start = [q / q.norm() for q in start]
        for most in (1, 20):
            ours, twins = both(kernels, halving_run, x, center, start, 1e-3, most)
            assert ours[2] == twins[2]
            assert bool(ours[2]) == (most > 1 or max(dims) == 1)
            for pair in zip([*ours[0], *ours[1]], [*twins[0], *twins[1]], strict=True):
                yield assert_near(*pair, ("halving_run", dims, most))
    # Each mode's direction sends the other to the axis that it is not on, for ever.
    x, first = torch.diag_embed(torch.eye(2, dtype=dtype))[None], torch.eye(2, dtype=dtype)
    start = [first[None, :, :1], first[None, :, 1:]]
    assert [run[2] for run in both(kernels, halving_run, x, 0 * x[:, 0], start, 1e-3, 9)] == [0, 0]


def rough_cases():
    """(times, dims, mode, samples). A vector of floats is loaded as two of doubles."""
    for size in around(1, 4, 8, 12, 16, 24, 48):
        for dims in [(size, 3), (3, size), (2, 3, size)]:
            yield from ((3, dims, mode, samples) for mode in (0, 1) for samples in (1, 17))
    yield from ((300, (37, 41), mode, 70) for mode in (0, 1))  # Threads, and blocks of time.


def sweep_rough_scatters(kernels, dtype):
    for case in rough_cases():
        times, dims, mode, samples = case
        # In float64, an offset that would leave float32 no digits.
        center = torch.randn(1, *dims, dtype=dtype) * (1e9 if dtype == torch.float64 else 1)
        x = center + torch.randn(1, times, *dims, dtype=dtype)
        weights = (torch.rand(1, samples, center.numel() // dims[mode]) < 0.5).float()
        ours = kernels.run("rough_scatter", x, center, weights, mode)
        sums = literal.fibre_sum((x - center)[0].double().numpy(), weights[0].numpy(), mode)
        exact = torch.from_numpy(sums.mT @ sums)[None]
        with tfm.use_backend("reference"):
            assert_near(rough_scatter(x, center, weights, mode), exact, ("its twin", *case))
        assert ours.dtype == torch.float32
        yield assert_near(ours, exact, ("rough_scatter", *case))


def sweep_best_samples(kernels, dtype):
    # With 5 fibres most subsets repeat. Past 12, or with several members, repeats are not sought.
    cases = [(1, 1, (size, 5), 0) for size in around(2, 4, 8, 16, 32, 64) if size > 1]
    cases += [(1, 1, (fibres, 6), 1) for fibres in around(12)] + [
        (2, 2, (4, 6), 1),
        (6, 2, (7, 13), 0),
    ]
    for case in cases:
        members, pools, dims, mode = case
        x, center = (torch.randn(members, *t, *dims, dtype=dtype) for t in ([70], []))
        subsets = (torch.rand(members, 21, dims[1 - mode]) < 0.5).to(dtype)
        subsets[0, 3] = 0
        for weights, count in itertools.product((subsets, subsets * 0.5), (1, 4)):
            arguments = x, center, weights, mode, pools, dims[mode] // 2, count
            ours, twins = both(kernels, sum_of_best, *arguments)
            yield assert_near(ours, twins, ("sum_of_best", *case, count))


def sweep_condensing(kernels, dtype):
    for cells in around(1, 4, 8, 16, 32, 64):
        x, center = (torch.randn(2, *t, cells, 1, dtype=dtype) for t in ([9 * cells], []))
        x[1, :, cells // 2] = center[1, cells // 2]  # A constant cell.
        (root, failures), (twin, _) = both(kernels, condensed_rows, x, center)
        yield assert_near(root, twin, ("condensed_rows", cells))
        root, rows = root[..., 0].double(), (x - center[:, None])[..., 0].double()
        assert_near((root.mT @ root).to(dtype), rows.mT @ rows, ("condensed_rows", cells))
        assert failures.tolist() == [0, 0]
    repeated = torch.stack([torch.ones(4, 3), torch.eye(4, 3)]).to(dtype)
    for _, failures in both(kernels, condensed_rows, repeated, torch.zeros(2, 3, dtype=dtype)):
        assert failures.bool().tolist() == [True, False]


def sweep_draws(kernels, dtype):
    random = np.random.default_rng(0)
    for size in around(1, 4, 8, 16, 47):
        keys, projection = random.random((6, size)), torch.randn(size, dtype=dtype)
        for count in {1, size // 2 + 1, size}:
            ours, twins = both(kernels, mark_smallest, projection, keys, count)
            yield assert_near(ours, twins, ("mark_smallest", size), scale=0)
            assert ours.tolist() == (keys.argsort().argsort() < count).tolist()
        keys[0], keys[1], keys[2, ::2] = 0, np.nextafter(1, 0), 1
        ours, twins = both(kernels, weigh_draws, projection, keys)
        yield assert_near(ours, twins, ("weigh_draws", size))
        assert (ours / projection).sum(1).round().tolist()[:4] == [size, size, size, size // 2]


def sweep_votes(kernels, dtype):
    limits = [(0, 1), (1, 1), (1, 10), (2, 3), (6, 10**30)]
    sizes = [(1, 1), (1, 5), (2, 5), (9, 1), (9, 5), (9, 13), (17, 33)]
    for (samples, size), count, strength in itertools.product(sizes, (1, 60), (0, 1)):
        center, mode = torch.randn(1, 6, size, dtype=dtype), 1
        signal = torch.randn(40, 1, 3, dtype=dtype) @ torch.randn(3, size, dtype=dtype)
        x = center + torch.randn(1, 40, 6, size, dtype=dtype) + strength * signal
        weights = torch.rand(samples, 6, dtype=dtype)
        sums = literal.fibre_sum((x - center)[0].double().numpy(), weights.double().numpy(), mode)
        spectra = np.array([np.linalg.eigvalsh(np.atleast_2d(_correlation(y)))[::-1] for y in sums])
        own = torch.from_numpy(sums[0].T @ sums[0]).to(dtype)[None]
        # The second allowance is so wide that many resamples are found again.
        screens = [None, (own, 1e-5), (own, 1e-3)] if samples > 1 else [None]
        for low, high in limits:
            ballot = Ballot(1.01 + np.arange(count) / 8, low, high)
            wanted = literal.vote(spectra, *ballot)
            for screen in screens:
                ours, twins = both(kernels, resample_vote, x, center, weights, mode, ballot, screen)
                assert ours[:3] == twins[:3] == wanted
                pair = (torch.tensor(one[3], dtype=torch.float64) for one in (ours, twins))
                yield assert_near(
                    next(pair).to(dtype), next(pair), ("resample_vote", samples, size)
                )


def _correlation(rows):
    lengths = np.linalg.norm(rows, axis=0)
    return rows.T @ rows / np.outer(lengths, lengths)


def sweep_bases(kernels, dtype):
    cases = [(count, 3) for count in around(1, 4, 8, 12, 16, 24, 48)] + [(3000, 20)]
    cases += [(5, size) for size in around(1, 4, 8, 16, 32, 48, 63)]
    for (count, size), *flags in itertools.product(cases, (False, True), (False, True)):
        fibres = torch.randn(count, size, dtype=dtype)
        source = (fibres.T if flags[0] else fibres).contiguous()
        for matrix in (torch.randn(size, size, dtype=dtype), None):
            out = fibres.new_empty((size, count) if flags[1] else (count, size))
            ours, twins = both(kernels, change_basis, source, matrix, out, *flags)
            wanted = fibres.double() if matrix is None else fibres.double() @ matrix.double()
            assert_near(twins.T if flags[1] else twins, wanted, "its twin")
            yield assert_near(ours, twins, ("change_basis", count, size, *flags))


def sweep_default_runs(kernels, dtype):
    """The whole fit in one call, against its stages. The longer ones are screened."""
    for length, *dims in [(400, 5, 6), (60, 30, 25), (40, 9, 8, 20), (120, 7, 6, 5, 4), (9, 1, 4)]:
        x = tfm.simulate(length, dims, 1, noise="independent", noise_scale=0.3, dtype=dtype).x
        with (
            mock.patch.dict(_dispatch._devices, {x.device: kernels}),
            warnings.catch_warnings(action="ignore"),
        ):
            with mock.patch.object(kernels, "_default_run", wraps=kernels._default_run) as run:
                ours = tfm.fit(x, generator=torch.Generator().manual_seed(0))
            with tfm.use_backend("reference"):
                twins = tfm.fit(x, generator=torch.Generator().manual_seed(0))
        assert run.call_count == 1
        assert (ours.rank, ours.n_iter) == (twins.rank, twins.n_iter)
        assert all(map(torch.equal, ours.rank_estimate.votes, twins.rank_estimate.votes))
        pairs = zip(
            (*ours.eigenvalues, *ours.loadings), (*twins.eigenvalues, *twins.loadings), strict=True
        )
        yield from (assert_near(*pair, ("default_run", length, dims)) for pair in pairs)


def sweep_calmness(kernels, dtype):
    for cells, times in itertools.product(around(2, 16, 32), (0, 3, 7)):
        ranges, rows = (
            5 + torch.rand(4, cells, dtype=dtype),
            1 + torch.rand(4, times, cells, dtype=dtype),
        )
        ranges[1, 0], rows[2, :4], rows[3, :, 1:2] = 100, 0, torch.nan
        ours, twins = both(kernels, are_calm, ranges, 0 * ranges, rows, 4, 15.0, 12.0)
        assert ours.tolist() == twins.tolist() == [times == 7, False, False, times == 7]
        yield ours


def sweep_bands(kernels, dtype):
    """Beside the dense matrix too. The kernels take only float64."""
    shapes = [(1, 2, 1), (2, 4, 2), (7, 3, 3), (9, 2, 17), (33, 5, 4), (20, 13, 2)]
    for (length, width, size), count in zip(shapes, itertools.cycle([1, 19])):
        band = band_of(torch.randn(length * size, length * size, dtype=dtype), size, width)
        matrix = matrix_of(band) + 3 * width * size * torch.eye(length * size)
        band, targets = band_of(matrix, size, width), torch.randn(length, size, count, dtype=dtype)
        inverse = matrix.inverse()
        solutions = (inverse @ targets.flatten(0, 1)).view_as(targets)
        dense = solutions, band_of(inverse, size, width), matrix.logdet()
        for found in both(kernels, solve_banded, band, targets):
            yield from (
                assert_near(*pair, ("solve_banded", band.shape))
                for pair in zip(found, dense, strict=True)
            )
        assert all(found[2].isnan() for found in both(kernels, solve_banded, -band, targets))


def sweep_paths(kernels, dtype):
    slow = {1: (1.0, 2.0, 0.0, -1.0), 2: (0.5,) * 7}
    for length, size, lags, aggregated in [
        (1, 1, 1, {}),
        (9, 3, 2, {}),
        (30, 2, 1, slow),
        (5, 5, 8, slow),
    ]:
        aggregation = Aggregation.of(aggregated, (3,), lags, torch.empty(0, dtype=dtype))
        (groups, width), normal = (
            aggregation.weights.shape,
            functools.partial(torch.randn, dtype=dtype),
        )
        before, rows = (width - 1) * size, normal(length, groups, 2, size)
        rows[1::3] = 0
        shocks, initial = (normal(n, 4 * n + 4).cov().view(n, n) for n in (size, before))
        transition = normal(size, lags * size) / (2 * lags * size)
        system = System(*normal(3, 1), transition, shocks, normal(width - 1, size), initial)
        arguments = rows.mT @ rows, rows.sum(2), 1 + normal(length).abs(), system, aggregation
        for pair in zip(*both(kernels, smooth_path, *arguments), strict=True):
            yield assert_near(*pair, ("smooth_path", length, size, lags))


def sweep_em(kernels, dtype):
    """Among the series are one with no values and one too short for loadings."""
    for length, count, size, lags, slow in [
        (9, 3, 1, 1, {}),
        (40, 37, 3, 2, {2: (1.0, 2.0, 1.0, 4.0)}),
        (70, 17, 2, 4, {}),
    ]:
        y = torch.randn(length, count, dtype=dtype).where(
            torch.rand(length, count) < 0.9, torch.nan
        )
        y[:, 0], y[3:, 1] = torch.nan, torch.nan
        data = Observations.of(y, Aggregation.of(slow, (count,), lags, y))
        data = data.under(Volatility(*(1 + torch.rand_like(one) for one in data.volatility)))
        structure = FreeLoadings.of(torch.randn(count, size, dtype=dtype), data.counts)
        with tfm.use_backend("reference"):
            iterate = warmed_up(
                Start(structure, structure.scales), data, lags, None, Progress(False)
            )
        initial = 2 * iterate.posterior.system.initial_covariance
        found = [one.posterior for one in both(kernels, em_sweep, initial, iterate)]
        parts = ((*one.system, *one.path, one.log_likelihood) for one in found)
        for ours, twins in zip(*parts, strict=True):
            yield assert_near(ours, twins, ("em_sweep", length), 100 * twins.abs().amax())


def sweep_fused(kernels, dtype):
    torch.manual_seed(0)
    parts = sweep_projections, sweep_rough_scatters, sweep_best_samples, sweep_condensing
    for part in (
        *parts,
        sweep_draws,
        sweep_votes,
        sweep_bases,
        sweep_halving_runs,
        sweep_default_runs,
        sweep_calmness,
        *[sweep_bands, sweep_paths, sweep_em] * (dtype == torch.float64),
    ):
        yield from part(kernels, dtype)
