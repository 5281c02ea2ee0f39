"""The tuned constants of the effects. `python -m benchmarks.panels` measures a change."""

import math

# A covariate's terms
LIKE_SIZE = 2.0  # Rows whose largest values lie within this factor are taken to share their units.
LONG_HISTORY = 300  # From here on, a series can bear the second of each pair below.
LAGS = (1, 2, 3), (1, 2, 3, 4, 5, 6, 7)  # A week of days. Means over longer pasts do the rest.
KNOTS = 2, 5  # Of its spline.
MEMORIES = 0.25, 1, 3  # The windows of its means, in cycles of the shortest season.
TIMES_PER_MEMORY = 20  # A longer mean has too few separate values to tell it from the level.
MOST_LEVELS = 32  # Categories or holidays with effects of their own. Rarer ones go together.
CYCLES_TO_VARY = 30  # With fewer, an effect is not tried by the phase of the season.
MOST_UNKNOWN = 1 / 3  # If more of its times are gaps, guessing them loses less than dropping them.
RANGE_MARGIN = 0.2  # Of its past range. Chance alone sets a new record by less.

# The calendar's terms
HARMONICS = (1, 2), (3, 6), (7, 14), (15, 30)  # In bands, so that a smooth year gets few.
LEAST_DAYS_FOR_A_YEAR = 400  # Some of the year must have come twice, or nothing can be validated.
LEAST_YEARS_OF_WEEKS = 3
LEAST_DAYS_FOR_MONTHS = 88
NEW_YEAR_DAYS = tuple(range(-12, 6))  # From 20 December to 6 January.
EASTER_DAYS = -3, -2, -1, 0, 1  # From Thursday to Monday.

# Whitening and weights
WINDOWS = 1, 2, 4, 16, 64, 256  # Of the means that forecast the next value.
MOST_MEMORY = 0.4  # The weight of the last value. What is cut off goes to the window below.
SLOW_WINDOW = 4  # Its place among the windows.
LARGEST_NOISE_RATIO = 200  # A season that is weaker than this is not worth its pass.
HUBER = 3.0  # Deviations. High, since a rare event looks like an outlier until it has its effect.
LEAST_VOLATILITY_WINDOW = 24
LEAST_NOISE = 0.1  # Of the panel's. A series that hardly moves must not set the shared slopes.


def half_life(length: int) -> float:
    """Effects drift, so older times count for less. The best memory grows slower than the data."""
    return 40 * math.sqrt(length)


# The link
LOG_SHIFT, SHIFT_PER_ZERO = 0.05, 2.0  # Of a series' mean. Many zeros call for a milder logarithm.
STRAY_NEGATIVES = 0.005  # A share of the values that returns and corrections can explain.
LEAST_SLOPE = 0.3  # Bounds a Newton step.
LOG_MARGIN, LARGEST_LOG = 1.0, 6.0  # How far a relative effect may go past those of the fit.
LEAST_FOR_LINK = (
    200  # Time points, for the calendar alone to tell added effects from relative ones.
)
RELATIVE_FAVOUR = 0.005  # In a tie, relative effects keep a forecast positive as its level moves.

# Pooling
EVIDENCE_ROUNDS = 4
LIKE_COLUMNS = 1.0  # The prior sample size of a term's variance, against one column's own.

# Selection
FOLDS = 4  # Stretches of time. The last is the one that the ensemble is validated on.
SELECTION_ROUNDS = 3  # A large effect can hide a smaller one, and finer terms follow coarse ones.
LEAST_SCORE = 0.5  # Low, since columns that are alike hide what their differences explain.
EVIDENCE = 3.0  # Standard errors, which noise passes a few times in a thousand.
EVIDENCE_UNASKED = 3.5  # The calendar is tried on all dated data, and most have no use for it.
UNTESTED_SHARE = 0.02  # With less of its effect in held-out forecasts, a term moved in one fold.
UNTESTED_DISCOUNT = 0.5  # It then needs twice the evidence.

# Closures
STRAY_SALES = 0.01  # The share of closed times that have a value all the same.
CLOSURE_EVIDENCE = 8.0  # A log likelihood ratio, since many events are tried.
CLOSURE_CHANCE = 0.9  # A wrong zero costs more than a missed one, which is still forecast low.
