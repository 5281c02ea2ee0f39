"""Responses, breaks, tests and rank rules: 200 runs a cell, on seeds and shapes not tuned on."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.further import CP_DESIGNS, cp_series, rotating_series
from benchmarks.measure import label, run_parts, seconds
from benchmarks.memory import in_new_process, peak_memory
from benchmarks.study.cells import SETTINGS
from benchmarks.tasks import dynamic, regimes
from benchmarks.tasks.dynamic import Design
from benchmarks.tasks.regimes import NOISES, NUISANCES, parts_of

RUNS = 200
Rows = Iterator[list[str]]
AUTOREGRESSIONS = [
    (Design((140, 5, 3)), "generalized"),
    (Design((110, 4, 2), radius=0.9), "cholesky"),
    (Design((300, 3, 4), 2, method="mle"), "generalized"),
    (Design((220, 2, 3, 3), df=5), "cholesky"),
    (Design((180, 5), 2), "generalized"),
    (Design((150, 10, 7)), "generalized"),
    (Design((240, 3, 3), gaps=0.1), "generalized"),
]
STATE_SPACES = [
    ((130, 24), (1,), "free", False),
    ((200, 6, 5), (1, 2), "free", False),
    ((210, 6, 4), (2, 1), "kronecker", True),
]
REGIMES = [
    ((120, 14, 9), (2, 2), NOISES[0]),
    ((120, 11, 12), (2, 3), NOISES[2]),
    ((130, 50), (2,), NOISES[1]),
    ((160, 60), (3,), NOISES[2]),
    ((180, 9, 7, 8), (1, 2, 2), NOISES[3]),
    ((250, 16, 12), (3, 1), NOISES[1]),
    ((400, 13, 18), (2, 2), NOISES[2]),
]
TENSORS = [((130, 12, 7), (2, 2)), ((240, 9, 16), (2, 3)), ((400, 18, 22), (2, 2))]
TENSORS += [((200, 7, 6, 8), (2, 2, 1))]


def percents(run: Callable[[np.random.Generator], Sequence[float]], digits: int = 1) -> list[str]:
    rng = np.random.default_rng(int(torch.randint(1 << 31, ())))
    means = np.nanmean(np.array([run(rng) for _ in range(RUNS)], float), 0)
    return [f"{100 * mean:.{digits}f}" for mean in means]


def autoregression_rows() -> Rows:
    for design, shocks in AUTOREGRESSIONS:
        run = functools.partial(dynamic.autoregression_coverage, design, shocks)
        yield [str(design), shocks, *percents(run)]


def state_space_rows() -> Rows:
    for shape, rank, loadings, is_mixed in STATE_SPACES:
        name = f"{label(shape)}, rank {rank}, {loadings}" + ", quarterly, gaps" * is_mixed
        run = functools.partial(dynamic.factor_coverage, shape, rank, loadings, is_mixed)
        yield [name, *percents(run)]


def _breaks(shape: tuple, rank: tuple, noise: str, rng: np.random.Generator) -> list[bool]:
    draw = functools.partial(parts_of, shape, rank, noise, rng)
    calm = [regimes.without_a_break(draw(), nuisance, rng) for nuisance in NUISANCES]
    x, start, mode = regimes.with_a_break(draw(), rng)
    found = tfm.find_breaks(x, rank)
    pairs = zip(found.times, found.modes, strict=True)
    is_right = any(abs(time - start) <= 5 and modes == (mode,) for time, modes in pairs)
    return [*(bool(tfm.find_breaks(x, rank).times) for x in calm), is_right, len(found.times) > 1]


def break_rows() -> Rows:
    for shape, rank, noise in REGIMES:
        run = functools.partial(_breaks, shape, rank, noise)
        yield [f"{label(shape)}, rank {rank}", noise, *percents(run)]


def _rejections(shape: tuple, rank: tuple, size: float, rng: np.random.Generator) -> list[bool]:
    samples = (regimes.with_a_free_part(parts_of(shape, rank, n, rng), size, rng) for n in NOISES)
    return [tfm.kronecker_test(x, rank).p_value < 0.05 for x in samples]


def kronecker_rows() -> Rows:
    for shape, rank in TENSORS:
        by_size = [percents(functools.partial(_rejections, shape, rank, s)) for s in (0, 0.25, 0.5)]
        yield [f"{label(shape)}, rank {rank}", *map(" / ".join, zip(*by_size, strict=True))]


def _paper_rejections(shape: tuple, rank: int, _: object) -> list[bool]:
    samples = (tfm.simulate_setting(setting, shape[0], shape[1:]).x for setting in SETTINGS)
    return [tfm.kronecker_test(x, rank).p_value < 0.05 for x in samples]


def kronecker_paper_rows() -> Rows:
    for shape, rank in [((120, 10, 8), 2), ((120, 10, 8), 3), ((200, 20, 20), 2)]:
        run = functools.partial(_paper_rejections, shape, rank)
        yield [label(shape), str(rank), *percents(run)]


def _effects(shape: tuple, rank: tuple, rng: np.random.Generator) -> list[float]:
    x, true = regimes.with_main_effects(parts_of(shape, rank, NOISES[1], rng), rng)
    found = tfm.main_effects(x)
    low, high = (bound.numpy() for bound in found.interval(0.95, 0))
    return [found.model.rank == rank, ((low <= true) & (true <= high)).mean()]


def effect_rows() -> Rows:
    for shape, rank in TENSORS:
        yield [f"{label(shape)}, rank {rank}", *percents(functools.partial(_effects, shape, rank))]


def _is_cp_rank_right(shape: tuple, rank: int, cosine: float, _: object) -> list[bool]:
    return [tfm.cp(cp_series(shape, rank, cosine)[0], max_iter=1).rank == rank]


def _are_lags_right(design: Design, rng: np.random.Generator) -> list[bool]:
    return [tfm.tensor_ar(dynamic.autoregression(design, rng).x, "bic").lags == design.lags]


def rule_rows() -> Rows:
    for shape, rank, cosine in [*CP_DESIGNS, ((120, 9, 7), 2, 0.5), ((150, 10, 8, 6), 6, 0.5)]:
        run = functools.partial(_is_cp_rank_right, shape, rank, cosine)
        yield ["`cp`", f"{label(shape)}, rank {rank}, cosine {cosine}", *percents(run)]
    for design in (Design((140, 5, 3)), Design((300, 3, 4), 2, 0.85), Design((400, 5), 2, 0.85)):
        yield ['`lags="bic"`', str(design), *percents(functools.partial(_are_lags_right, design))]


def _large_row(shape: tuple[int, ...], lags: int) -> list[str]:
    torch.manual_seed(0)
    found = tfm.responses(tfm.tensor_ar(x := rotating_series(shape)[0], lags), 10)
    times = seconds(lambda: found.impulse((0, 0))), seconds(lambda: found.connectedness(0))
    return [label(x.shape), str(lags), f"{peak_memory():.0f}", f"{times[0]:.2f}", f"{times[1]:.0f}"]


def large_rows() -> Rows:
    for lags in (1, 2):
        yield in_new_process(_large_row, (300, 200, 200), lags)


_STEPS = ["responses", "at step 0", f"at step {dynamic.HORIZON - 1}"]
PARTS = {
    "tensor_ar": (
        "Percent within their 95% interval",
        ["data", "shocks", "coefficients", *_STEPS],
        autoregression_rows,
    ),
    "state_space": ("Percent within their 95% band", ["data", *_STEPS], state_space_rows),
    "breaks": (
        "Percent of runs with a false break, and with new loadings rightly found",
        ["data", "noise", *NUISANCES, "found", "and a false one"],
        break_rows,
    ),
    "kronecker": (
        "Percent rejected at the 5% level, with a free part of 0 / a quarter / a half",
        ["data", *NOISES],
        kronecker_rows,
    ),
    "kronecker_paper": (
        "Percent of the paper's models, of rank 2, rejected at the 5% level",
        ["data", "rank given", *SETTINGS],
        kronecker_paper_rows,
    ),
    "effects": ("Main effects, in percent", ["data", "right rank", "within 95%"], effect_rows),
    "rules": ("Percent of right answers", ["rule", "data", "right"], rule_rows),
    "large": (
        "A new process that fits, and answers at a horizon of 10, with its data",
        ["shape", "lags", "peak, MiB", "seconds for one shock", "for connectedness by mode"],
        large_rows,
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", tfm.TorchtfmWarning)
    run_parts(PARTS, "structure", __doc__, seed=4300)
