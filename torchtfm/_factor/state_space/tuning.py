"""The constants that change a state-space fit, each with its reason."""

# The start need only be rough, and a fixed number of times keeps the fit linear in T.
START_TIMES = 512
START_SWEEPS = 3
START_CLIP = 4.0  # Standard deviations, so that no spike can make a factor of its own.
# The start scales each series by its correlation with so many slow ones, relative to the others'.
# None is scaled by less, so that a strong factor which the slow series lack is still found.
RELEVANT_SERIES = 64
LEAST_RELEVANCE = 0.1

# Wild times are judged after each round. Two sweeps bring the noise near its level.
WARM_UP_ROUNDS = 3
WARM_UP_SWEEPS = 2
# Passes of the smoother when a fitted model weighs new data. The weights settle in two or three.
REWEIGHTINGS = 3

# A series' spread is this quantile of its distances from its median, so a tenth may be wild.
SPREAD_LEVEL = 0.9
LEAST_VALUES = 4  # Fewer cannot tell a series' loadings from its mean and its noise.

# A time is wild if its squared standard residuals, each cut off at CAP, have a mean over LEVEL,
# with room for so many lone typos. That takes a tenth of the series at five deviations, or all of
# them at twice their usual size.
WILD_CAP = 25.0
WILD_LEVEL = 3.0
LONE_CELLS = 2
# A shock to r factors is wild if its squared length is over BASE + r * EACH. A normal one is that
# long less than once in ten million.
WILD_SHOCK_BASE = 25.0
WILD_SHOCK_EACH = 4.0
# A cell is wild at this many times the typical square of its time. In calm times that is nearly
# eight deviations, which heavy tails seldom reach and typos mostly do.
WILD_CELL = 36.0
# No typical square is larger. So a row of sentinels is all wild cells, and is not followed.
WILDEST_TIME = 2500.0
# The limits above are a fit's, which loses little by a false alarm. A fitted model multiplies them
# by this, so that it takes a recession like that of 2008 as it comes.
LEEWAY = 4.0

# A series with k coefficients and n values keeps (k / n)^POWER of its variance as noise. Else a
# short one would be fitted exactly, and would then dictate the factors.
NOISE_FLOOR_POWER = 3
LEAST_NOISE = 1e-7
# Under Kronecker loadings, a series' unit stays within this factor of its spread.
MOST_RESCALING = 10.0
# The most by which estimated coefficients widen a variance.
MOST_INFLATION = 4.0

# A root is taken for 1 if Dickey and Fuller's test at 5% cannot reject that, and it is over
# UNIT_ROOT, or over COMMON_ROOT in most series. The test alone would pass many that are not.
DICKEY_FULLER = 14.0
UNIT_ROOT = 0.98
COMMON_ROOT = 0.92
LEAST_PAIRS = 20
