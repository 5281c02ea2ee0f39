"""The tuned constants of the shared methods. Judge a change on both forecasts and fills."""

# Detecting seasons
FALSE_ALARM_RATE = 0.005  # A false season costs every later step, and a missed weak one little.
LEAST_F_RATIO = 1.2  # A weaker season is of no use, however significant it is.
IGNORED_LAGS = 6  # Autocorrelation that prewhitening leaves would pass for a short season.
LEAST_CYCLES_TO_DETECT = 2.5  # With fewer, a slow swing cannot be told from a season.
MOST_SEASONS = 2  # Such as the day and the week. A third is seldom measured well.
HARMONIC_MULTIPLE = 4  # A period of at most this many times another is the true one, of the two.
UNRELATED_MULTIPLE = 8  # Nearer periods that are no multiples are side bands of the first.

# Seasonal means
LEAST_CYCLES_OF_SECOND = 12  # With fewer, a second season's means add more noise than they remove.
SEASONAL_HALF_LIFE = 0.7  # In cycles, times the root of their number. Seasonal shapes change.
MOST_NESTED_CYCLES = 64  # Covers 52 weeks in a year, and keeps their eigenproblem small.
POOLED_COORDINATES = 9  # One coordinate's signal-to-noise ratio is too rough to shrink by.

# Scales
MOST_SERIES_WEIGHT = 3.0  # Large series matter more to users, but must not drown the others.
LOG_SHIFT = 0.02  # Of a series' mean: gives zero a logarithm, and hardly bends the rest.

# Bases
FIBRES_PER_DIRECTION = 3  # Further principal directions would be fitted to noise.
MOST_DIRECTIONS = 128  # Later ones are alike in variance, so any basis serves for them.
BAND_RATIO = 3  # Of a band's highest frequency to its lowest. Comovement changes on a log scale.
FIBRES_PER_BAND_ROW = 8  # A band must hold enough fibres to estimate its longest mode's basis.
NARROWEST_BAND = 16  # In frequencies, for the same reason, where the modes are short.

# Pooled regressions
POOLING_ROUNDS = 6  # MacKay's updates settle quickly, and a fixed count needs no wait on a GPU.
POOLING_DOF = 4.0  # The prior has heavy tails, since leading coordinates differ from the rest.
AR_PRIOR = 0.5, 0.1  # Deviations of shared AR slopes, mostly within 1, and of each one from them.

# The calendar's periods
LEAST_TO_VALIDATE = 3  # Time points beyond the shortest fit, to try a season on.
NEAR_MISS = 0.1  # A period that is found this near to the calendar's is that one, badly measured.
FRACTIONAL_PHASES, TIMES_PER_PHASE = 32, 10  # A short fractional period is cut finer than a step.

# Series that are often zero
LUMPY_ZEROS = 0.35  # With fewer zeros, the shape of the panel's own errors serves better.
LARGEST_SMALL_COUNT = 20.0  # A mean sale. Larger ones are packs, which are seldom 1 or 2.
LEAST_SURPRISE = 0.5  # The chance of a zero after a sale, over that at any time, in a lumpy series.
PRIOR_SALES = 4.0  # The weight of the panel's scatter in that of each series.
