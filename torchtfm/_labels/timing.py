"""What the times of a labelled series say: its spacing, its phase, and what comes next."""

import contextlib
import functools
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.checks import listing
from torchtfm._base.extras import is_instance, require
from torchtfm._base.warning import DataWarning, warn
from torchtfm._calendar.clock import Clock
from torchtfm._calendar.frequency import find_timeline
from torchtfm._calendar.moments import Moments, read_moments
from torchtfm._calendar.timeline import Timeline, can_count
from torchtfm._labels.labelled import Labelled

_NEAR = 0.25  # Of a step.


class Timing:
    def __init__(self, data: Labelled, fitted: tuple[Any, ...] | None) -> None:
        """`fitted` is the timeline of a model that counts its steps, as the model keeps it."""
        self._data, self._fitted = data, Timeline(*fitted) if fitted else None
        # pandas vouches for such an index, whatever holidays its calendar has.
        is_dated = is_instance(data.times, "pandas", "DatetimeIndex")
        self._frequency = data.times.freq if is_dated else None

    @functools.cached_property
    def own(self) -> Timeline | None:
        moments = self._moments
        if (
            moments is None
            or len(moments.keys) < 2
            or (moments.keys[1:] <= moments.keys[:-1]).any()
        ):
            return None
        return find_timeline(moments)

    def offset(self) -> int:
        """The steps from the start of the fitted series to the start of this one."""
        fitted, moments, name = self._fitted, self._moments, self._data.name
        if fitted is None:
            return 0
        cure = "give it times like those of the fit, or pass offset="
        if moments is None or not can_count(moments, fitted.scale):
            kind = {"number": "numbers", "instant": "dates with a time zone"}.get(fitted.scale)
            raise ValueError(
                f"the model was fitted on times that are {kind or 'dates'}, but {name} starts at "
                f"{self._data.times[0]!r}; {cure}"
            )
        ticks = fitted.ticks(moments)
        if not (self._suits_the_fit or self._is_near(ticks, moments)):
            raise ValueError(
                f"the times of {name} ({listing(list(self._data.times), 2)}) have another "
                f"frequency than the model's, or lie between its times; {cure}"
            )
        return fitted.row(round(ticks[0]))

    def warn_if_uneven(self, caller: str) -> None:
        data, moments, timeline = self._data, self._data.moments, self._timeline
        consequence = f"{caller} takes its rows as even steps in the order that they have"
        if isinstance(moments, ValueError):
            warn(DataWarning, f"the times may be uneven, but {consequence}, since {moments}")
        elif len(data.times) > 1 and self._frequency is None:
            steps = np.diff(timeline.ticks(moments)) if timeline else np.sign(np.diff(moments.keys))
            if len(rows := np.flatnonzero(steps != 1)):
                warn(
                    DataWarning,
                    f"the times of {data.name} are uneven, but {consequence}: in {len(rows)} of "
                    f"{len(steps)} steps, first from {data.times[rows[0]]} to "
                    f"{data.times[rows[0] + 1]}; insert the missing periods as gaps, with "
                    "from_frame(insert_times=True) or pandas' asfreq",
                )

    def following(self, count: int) -> Any:
        """The next times. After those that cannot be read they are "+1", "+2" and so on."""
        if self._frequency is not None:
            return self._at_frequency(count)
        if self._timeline is None or self._moments is None:
            return [f"+{step + 1}" for step in range(count)]
        return self._timeline.following(self._moments, count)

    def row_at(self, time: Any) -> int | None:
        """That of one of the times or of a later one. A period stands for its last time."""
        data, timeline = self._data, self._timeline
        if timeline is None or self._moments is None:
            return list(data.times).index(time) if time in list(data.times) else None
        ticks = timeline.ticks(self._moments)
        try:
            tick = timeline.tick_at(time)
        except ValueError:
            return None
        if tick > ticks[-1] and (tick - ticks[-1]).is_integer():
            return len(ticks) - 1 + int(tick - ticks[-1])
        return int(np.argmax(ticks == tick)) if tick in ticks else None

    def clock(self, coming: Any) -> Clock | None:
        """At the data's times and those `coming`, as the model's timeline reads them."""
        timeline, moments = self._fitted or self.own, self._moments
        if timeline is None or moments is None or not can_count(moments, timeline.scale):
            return None
        clock = timeline.clock(moments)
        if clock is None or not len(coming):
            return clock
        if self._timeline is None and self._frequency is None:
            return None
        if isinstance(coming[0], str | numbers.Real):
            # A few such times may pass for plain numbers, where all together are dates.
            return timeline.clock(read_moments([*self._data.times, *coming], self._data.name))
        later = timeline.clock(read_moments(coming, "the horizon"))
        return later and clock.followed_by(later)

    def _at_frequency(self, count: int) -> Any:
        pandas, times = require("pandas", "its frequencies"), self._data.times

        def after(last: Any) -> Any:
            return pandas.date_range(last, periods=count + 1, freq=times.freq, name=times.name)[1:]

        moments, offsets = self._moments, pandas.offsets
        is_elapsed = isinstance(times.freq, offsets.Tick) and not isinstance(
            times.freq, offsets.Day
        )
        if times.tz is None or is_elapsed or moments is None:
            return after(times[-1])
        # On the local clock, since pandas raises at an hour that the zone skips or repeats.
        coming = moments.written(after(times[-1].tz_localize(None)).to_numpy())
        index = pandas.DatetimeIndex(coming, name=times.name)
        with contextlib.suppress(Exception):  # Which one, at such an hour, depends on its version.
            index.freq = times.freq
        return index

    @property
    def _moments(self) -> Moments | None:
        return None if isinstance(self._data.moments, ValueError) else self._data.moments

    @functools.cached_property
    def _suits_the_fit(self) -> bool:
        if not (self._fitted and self._moments and can_count(self._moments, self._fitted.scale)):
            return False
        ticks = self._fitted.ticks(self._moments)
        steps = np.diff(ticks)
        is_on_grid = (ticks == ticks.round()).all() and (steps > 0).all()
        return bool(is_on_grid and (len(steps) < 2 or steps.min() == 1))

    def _is_near(self, ticks: NDArray[np.float64], moments: Moments) -> bool:
        """Whether times that miss the model's grid are merely ragged."""
        if len(ticks) < 3 or self.own is None:
            return bool((abs(ticks - ticks.round()) < _NEAR).all())
        # Half-months are ragged on the grid of 15 days that models of format 3 keep for them.
        is_even = (
            self.own.scale != "days of months" and (np.diff(self.own.ticks(moments)) == 1).all()
        )
        return bool(not is_even and abs(np.median(np.diff(ticks)) - 1) < _NEAR)

    @property
    def _timeline(self) -> Timeline | None:
        """The model's where it serves, as a few days cannot show that weekends are left out."""
        return self._fitted if self._suits_the_fit else self.own
