"""Compares the kernels of csrc/teams with their twins, on the CPU or a GPU."""

import itertools
import math

import numpy as np
import torch

import torchtfm as tfm
from sweeping import assert_near
from torchtfm._base.devices import map_tensors
from torchtfm._forecast.correction.network import untrained
from torchtfm._forecast.correction.training import AdamW, Examples, Pinball, training_steps
from torchtfm._impute.solver import conjugate_step, next_direction
from torchtfm._linalg.cosines import Cosines
from torchtfm._linalg.filters import moving_sums, recursion
from torchtfm._linalg.shrinkage import shrinkage
from torchtfm._timeseries.basis.band_filter import band_filter
from torchtfm._timeseries.basis.kronecker import kronecker_product
from torchtfm._timeseries.har import HARSpec, har_columns, har_products, har_residuals
from torchtfm._timeseries.pooling import pooled_rounds, products
from torchtfm._timeseries.screening.life_cycle import pauses
from torchtfm._timeseries.screening.neighbours import Packed, departures, packing
from torchtfm._timeseries.screening.spells import breaches
from torchtfm._timeseries.seasonality.means import seasonal_profile
from torchtfm._timeseries.smoothing import interpolated

LENGTHS = 1, 2, 5, 31, 33, 127, 129, 300  # Around a sum's parts, and a block's threads.
SPECS = [
    HARSpec(1, (1,), (), False),
    HARSpec(1, (1, 2, 3), (4, 16, 512), False),
    HARSpec(1, (2, 5), (8,), True),
    HARSpec(7, (), (1, 2, 8), False),
    HARSpec(3, (), (1, 4), True),
]


def masks(length):
    """Rows with no gap, no value, scattered gaps, a late start and an early end."""
    times = torch.arange(length)
    rows = times >= 0, times < 0, torch.rand(length) < 0.6, times > length // 2, times < length // 3
    return torch.stack(rows)


def smoothing_cases():
    for length in LENGTHS:
        observed = masks(length)
        rows = (torch.randn(5, length) + torch.arange(length) % 7) * observed
        yield interpolated, rows.where(observed, torch.nan), observed
        for periods in [(), (2, 2), (7, 7, 28), (130,)]:
            if max(periods, default=0) <= length:
                yield seasonal_profile, rows, observed, periods


def screening_cases():
    for length in LENGTHS:
        counts = torch.poisson(torch.tensor([[0.1], [1.0], [30.0]]).expand(-1, length))
        values = counts.repeat(5, 1).where(masks(length).repeat_interleave(3, 0), torch.nan)
        for rows in (values, 1e9 * values.double() - 1e9):
            yield from ((packing, rows), (pauses, rows))
        is_excursion = torch.rand(values.shape) < 0.1
        yield departures, values.asinh(), Packed.of(values), is_excursion
        stepped = values + 100 * torch.randn(15, 1) * (torch.arange(length) > length // 2)
        for ranges in (torch.full((15, 4), -torch.inf), torch.randn(15, 4)):
            yield breaches, stepped, ranges


def autoregression_cases():
    for spec, length in itertools.product(SPECS, (12, 45, 800)):
        rows, most = torch.randn(4, length), length - spec.warm_up - 1
        for differenced, n_masks in [(False, 0), (True, 1), (False, 4)]:
            usable = torch.rand(n_masks, most) < 0.7 if n_masks else None
            yield har_products, rows, spec, most, differenced, usable
            yield har_columns, rows, spec, torch.tensor([0, 2, most - 1]), differenced
        yield har_residuals, rows, spec, torch.randn(4, len(spec.lags + spec.windows))
    for series, width in [(1, 1), (3, 4), (17, 2), (130, 7)]:
        columns = torch.randn(series, width + 1, 40)
        columns[:, -1] += 0.5 * columns[:, 0]
        columns[1:2] = 0
        yield (
            pooled_rounds,
            products(columns),
            torch.full((series,), 40.0).double(),
            3,
            0.5,
            0.1,
            4.0,
        )


def filter_cases():
    for order, known in [(1, 1), (5, 2), (5, 5), (40, 40), (130, 130)]:
        polynomial = torch.randn(4, order + 1) / (2 * order)
        yield recursion, torch.randn(4, known), polynomial, 9
    for length, widths in itertools.product((3, 33, 130), [(1,), (1, 3, 9), (4, 8, 41)]):
        yield moving_sums, torch.randn(4, length), torch.randn(4, 41), widths


def orthonormal(dims, count=1):
    bases = (torch.linalg.qr(torch.randn(count, n, n))[0].flatten(1) for n in dims)
    return torch.cat(list(bases), 1)


def basis_cases():
    shapes = [(1,), (5,), (2, 7), (13, 3), (2, 4, 3)]
    for dims, length in itertools.product(shapes, (1, 15, 17, 48, 100)):
        rows = torch.randn(1 + length % 2, math.prod(dims), length)
        yield kronecker_product, rows, orthonormal(dims)[0], dims, length % 3 == 0
    for dims, (length, *starts) in itertools.product(shapes, [(2, 0), (33, 0), (70, 0, 4, 23)]):
        rows, bands = torch.randn(math.prod(dims), length), orthonormal(dims, len(starts))
        waves, twiddle = map(
            torch.view_as_real, (torch.fft.rfft(rows), Cosines(length, rows).twiddle)
        )
        yield band_filter, waves, twiddle, bands, torch.rand(length, *dims), tuple(starts)
    for size, count in [(1, 5), (7, 7), (32, 400)]:
        values = torch.rand(size).sort(descending=True)[0]
        yield shrinkage, values * (torch.arange(size) < 6), size, count


def solver_cases():
    for count in (1, 130, (1 << 14) + 1, (1 << 16) + 1):
        solution, residual, direction = torch.randn(3, count)
        gaps, progress = (torch.rand(count) < 0.5).float(), torch.tensor([count, 0.3, 2.0])
        yield next_direction, direction, residual, 2 * residual, gaps, progress
        sums = torch.rand(1 - -count // (1 << 14))
        for number in (2, 3):  # The second is past the end.
            yield (
                conjugate_step,
                solution,
                residual,
                direction,
                2 * direction,
                gaps,
                sums,
                progress,
                number,
                0.1,
            )


def training_cases():
    for inputs, width, batch in [(5, 16, 7), (19, 48, 32)]:
        like = untrained(2, inputs, width, np.random.default_rng(0), torch.empty(0))
        weights = 0.2 * torch.randn(sum(map(torch.numel, like)))
        vectors = torch.stack([weights, weights, 0 * weights, 0 * weights + 1])
        examples = Examples(*(torch.randn(50, n) for n in (inputs, 1, 1, 1)))
        loss = Pinball(torch.tensor([0.1, 0.5, 0.9]), torch.tensor([-1.2, 0.1, 1.4]))
        rows = torch.randint(50, (3, 2, batch))
        yield training_steps, vectors, like, examples, loss, rows, AdamW.after(4, 3)


def sweep_teams(kernels, device_type, device="cpu"):
    """Each kernel's result, and whatever it has overwritten."""
    torch.manual_seed(0)
    parts = smoothing_cases, screening_cases, autoregression_cases, filter_cases, basis_cases
    parts = (*parts, solver_cases, *[training_cases] * (device_type == "cpu"))
    for step, *arguments in itertools.chain(*(part() for part in parts)):
        own = map_tensors(lambda tensor: tensor.to(device, copy=True), arguments)
        theirs = map_tensors(torch.clone, arguments)
        with tfm.use_backend("reference"):
            pairs = [
                (kernels.run(step.__name__, *own), step(*theirs)),
                *zip(own, theirs, strict=True),
            ]
        case = step.__name__, *(getattr(one, "shape", one) for one in arguments[:4])
        for ours, twin in (pair for pair in pairs if isinstance(pair[0], torch.Tensor)):
            if ours.is_floating_point():
                assert torch.equal(ours.isnan().cpu(), twin.isnan()), case
                ours, twin = (one.float().nan_to_num(0, 0, 0) for one in (ours, twin))
                yield assert_near(ours, twin, case, twin.abs().amax().clamp_min(1))
            else:
                assert torch.equal(ours.cpu(), twin), case
