"""The screen's tuned constants. `python -m benchmarks.hard_data` measures a change."""

# The scale on which values are compared
LOG_KNEE = 0.05  # Of a series' usual size. Below it the scale is linear, so zero is not far out.
KNEE_PER_LOW_SHARE = 10.0  # Where low values are common, they must not all look far out.
SIGNED_SHARE, SIGNED_KNEE = 0.1, 10.0  # A series that is negative so often has no use for a log.
LONE_SALE = 10.0  # Times the usual size in the panel: the most that one sale can vouch for.
LEAST_CYCLES = 4  # For a seasonal median that one wild value cannot move.
TRIMMED_SPAN = 5.0  # A short series' span grows by this times the further share that is left out.

# A series' usual error, which is its spread
SPREAD_LEVEL = 0.9  # The quantile. Spikes that are commoner than this leaves are no outliers.
LEAST_ERRORS = 6  # To have a spread of its own, for which its two largest errors never count.
PRIOR_VALUES = 20  # The weight of the panel's spread, where that is the larger.
OWN_DOUBT = 10  # A spread from so many errors is widened by half, as Student's t would be.
LARGEST_SPREAD = 1.5  # On the log scale. More comes from wild values among few sales.
LEAST_SPREAD = 0.02  # Of a series' range, or one without noise would be wild at every kink.
LOW_LEVEL = 0.3  # The quantile below which its noise is measured again, on the data's own scale.

# Wild values
LIMIT = 4.0  # In spreads, which is about eight deviations of normal noise.
LINEAR_LIMIT = 2.5  # In spreads of the low values, which is five.
TAIL_LEVEL, NORMAL_TAIL = 0.98, 1.42  # That quantile of normal errors, in spreads.
HEAVIEST_TAIL = 1.5  # The limit grows with the panel's tail, to at most this many times.
RANGES_BEYOND = 3.0  # A value this far beyond its series' range is far out on any scale.
LOG_TAIL = 1.6  # In spreads above its range: what lognormal noise reaches in a whole panel.
RANGE_OF_SALES = 10.0  # In usual sales: the least range of a series that is often zero.
FAR_OUT_LIMIT = 0.375  # Of the limit: such a value must still be three deviations out.
FURTHEST = 2.0  # On the log scale: the most that it may pass those by, or any cell its fellows.
FELLOW_SHARE = 0.2  # Of a row or an event, that must depart too if that is to explain a cell.
FELLOW_RATIO = 3.0  # A cell may go this much further than its fellows do.
PRECEDENTS = 2  # Other times with a like shock, which make one a habit of the panel.
EVENT_SHARE = 0.1  # A number is an event where it lies in this share at either end of its values.
LEAST_LEAP = 1.4  # On the log scale, to begin an excursion. Less may be Christmas, seen only once.
LEAST_TO_HOLD = 3  # Equal values at the end. Two may be one sentinel that has stuck.

# Slumps and breaks
TREND_BLOCKS = 16  # Their medians give a line that a third of them can leave without moving it.
SLUMP_DEPTH = 8.0  # In deviations from that line, which a random walk does not reach.
SLUMP_EDGE = 1.0  # Where it ends. The last of a recovery would pass for a trend.
MOST_SLUMPS = 2  # More are the series' nature.
LEAST_BOOM = 2.0  # On the log scale. A lower plateau may be a promotion.
BREAK_FACTOR = 1.5  # On the linear limit, since a break costs a series its whole past.
STALE_RANGES = 2.0  # A break before a history must be this much further, or it may be a drift.

# Launches and stops
ZERO_RUN_CHANCE = 1e-4  # A run of zeros that is less likely than this is no accident.
PRIOR_TIMES = 5.0  # The weight of the panel's share of zeros, in that of a short life.
SLOW_PANEL = 0.5  # With this share of zeros, a series is judged by all its times, and not its life.
LEAST_ZERO_RUN = 6  # A shorter one at the end is more often a stock-out.
PAUSE_RATIO = 2.0  # Nor has a series stopped if it came back from half so long a pause.
PANEL_PAUSE_LEVEL = 0.75  # Or if a quarter of the series have.
