"""The terms that are tried: some at first, and finer ones beside each that is kept."""

import math

import torch

from torchtfm._calendar.clock import DAYS_PER_YEAR, Clock
from torchtfm._timeseries.effects import tuning
from torchtfm._timeseries.effects.design import CALENDAR, Design, Term


def covariate_terms(design: Design) -> list[Term]:
    terms = []
    for source, scaling in enumerate(design.scalings):
        if not scaling.has_moved:
            continue
        if design.known.covariates[source].categories is not None:
            terms.append(Term("equals", source, _commonest(design, source)))
            continue
        is_long = design.length >= tuning.LONG_HISTORY
        terms += [Term("value", source), Term("lags", source, tuning.LAGS[is_long])]
        if scaling.levels:
            terms.append(Term("lags", source, (-1,)))
        else:
            terms.append(Term("curve", source, _knots(design, source, tuning.KNOTS[is_long])))
    return terms


def calendar_terms(design: Design) -> list[Term]:
    if design.known.clock is None:
        return []
    step = design.known.clock.days_per_step
    days, terms = step * design.length, []
    if step > 92:
        return []
    if has_year(step, design.length):
        terms += [Term("year", details=band) for band in tuning.HARMONICS[:2]]
    if step < 8 and days >= tuning.LEAST_DAYS_FOR_MONTHS:
        terms.append(Term("month", details=(1, 3 if step < 2 else 1)))
        terms += [Term("day of the month")] * (step < 2)
    if days >= tuning.LEAST_DAYS_FOR_A_YEAR:
        terms.append(Term("Easter", details=tuning.EASTER_DAYS))
        if step < 8:
            terms.append(Term("turn of the year", details=tuning.NEW_YEAR_DAYS))
        elif step >= 28:
            terms.append(Term("trading days"))
    return terms


def has_year(days_per_step: float, length: int) -> bool:
    """Whether harmonics carry the year. A few years of weeks are better served by 52 means."""
    if days_per_step < 6:
        return days_per_step * length >= tuning.LEAST_DAYS_FOR_A_YEAR
    return (
        days_per_step < 8 and days_per_step * length >= tuning.LEAST_YEARS_OF_WEEKS * DAYS_PER_YEAR
    )


def holiday_terms(design: Design) -> list[Term]:
    if design.holidays is None:
        return []
    step, almanac = _days_per_step(design), design.almanac
    least = 1 if design.holidays.region else 2
    counts = {name: almanac.count(days).astype(bool) for name, days in almanac.holidays.items()}
    names = [name for name, count in counts.items() if count.sum() * min(step, 1) >= least - 0.5]
    names = sorted(names, key=lambda name: (-counts[name].sum(), name))[: tuning.MOST_LEVELS]
    around = [] if step >= 28 else [-max(int(step), 1), max(int(step), 1)]
    terms = [Term("holidays", details=offsets) for offsets in ((0,), tuple(around)) if offsets]
    return terms + [Term("each holiday", details=(day, *names)) for day in (0, *around) if names]


def cycle_terms(periods: tuple[float, ...], clock: Clock | None) -> list[Term]:
    """For periods that are no whole number of steps. A year takes its phase from the calendar."""
    terms = []
    for period in periods:
        is_year = clock and abs(period * clock.days_per_step - DAYS_PER_YEAR) < 0.5
        for band in ((a, min(b, period // 2)) for a, b in tuning.HARMONICS if a <= period // 2):
            terms.append(
                Term("year", details=band) if is_year else Term("cycle", details=(period, *band))
            )
    return terms


def finer_terms(term: Term, design: Design, seasons: tuple[int, ...]) -> list[Term]:
    periods = [p for p in seasons[:1] if 4 < p <= design.length / tuning.CYCLES_TO_VARY]
    if term.period or term.kind == "cycle":
        return []
    if term.kind == "year":
        most = DAYS_PER_YEAR / _days_per_step(design) // 2
        finer = [Term("year", details=(a, min(b, most))) for a, b in tuning.HARMONICS[2:]]
        return finer + [Term("year", details=tuning.HARMONICS[0], period=p) for p in periods]
    is_phased = term.kind in ("value", "curve", "holidays")
    terms = [term._replace(period=period) for period in periods if is_phased]
    if term.source == CALENDAR or term.kind == "equals":
        return terms
    shape = design.raw(term.source).shape[:-1]
    terms += [Term("neighbours", term.source, (k,)) for k, size in enumerate(shape) if size > 1]
    base = seasons[0] if seasons and seasons[0] >= 12 else 12
    windows = [math.ceil(base * share) for share in tuning.MEMORIES]
    if kept := tuple(w for w in windows if w * tuning.TIMES_PER_MEMORY <= design.length):
        terms.append(Term("memory", term.source, kept))
        terms += [Term("curved memory", term.source, kept)] * (term.kind == "curve")
    return terms


def event_terms(design: Design, calendar: list[Term]) -> list[Term]:
    """Those whose columns mark times, at which a series may be closed."""
    kinds = "turn of the year", "Easter", "each holiday", "holidays"
    terms = [term for term in calendar if term.kind in kinds and _days_per_step(design) < 2]
    for source, scaling in enumerate(design.scalings):
        if design.known.covariates[source].categories is not None:
            terms.append(Term("equals", source, _commonest(design, source)))
        elif scaling.levels or scaling.least == 0:
            terms.append(Term("equals", source, scaling.levels or (0,)))
    return terms


def _days_per_step(design: Design) -> float:
    return design.known.clock.days_per_step if design.known.clock else math.nan


def _commonest(design: Design, source: int) -> tuple[float, ...]:
    codes = design.raw(source).nan_to_num(-1).long().flatten()
    counts = torch.bincount(codes.cpu() + 1)[1:]
    order = counts.argsort(descending=True, stable=True)[: tuning.MOST_LEVELS]
    return tuple(sorted(order[counts[order] > 0].tolist()))


def _knots(design: Design, source: int, count: int) -> tuple[float, ...]:
    """Between the quantiles and even steps, so that a covariate that is mostly zero gets some."""
    c = design.standardized(source).flatten()
    ordered = c[:: len(c) // 4096 * 2 + 1].sort()[0]
    shares = [(index + 1) / (count + 1) for index in range(count)]
    *knots, low, high = ordered[[int(s * len(ordered)) for s in (*shares, 0.01, 0.99)]].tolist()
    return tuple((k + low + s * (high - low)) / 2 for k, s in zip(knots, shares, strict=True))
