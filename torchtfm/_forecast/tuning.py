"""The forecasters' tuned constants. `python -m benchmarks.forecasts` measures a change."""

from torchtfm._estimation.problem import Stopping

# The ensemble's seasons
WEEKS = 7, 5  # Days in a week, with weekends and without.
SEASON_GAIN = 0.995  # A season must cut the loss by more than chance does, or it only adds noise.
MOST_SEASONS = 3
LONGEST_YEAR = 12  # A season this short is seldom a day, and so has no week.

# Its deterministic terms
TREND_BLOCKS = 12  # Enough rises to judge a trend by, in blocks long enough to average noise out.
TREND_PRIOR = 1, 0.2  # Deviations of the shared slope, and around it: series mostly grow together.
DENOISING_WIDTH = 9  # Of the mean at a gap's end: cuts noise to a third, and still follows a level.

# Its autoregressions
MOST_LAGS = 3  # Single lags. Means over longer pasts do the rest with fewer coefficients.
TIMES_PER_LAG = 10  # So that a short history gets fewer.
WINDOWS = 4, 8, 16, 32, 128, 512, 2048  # Of those means. Long ones overlap much, so are sparser.
CYCLES_AVERAGED, STEPS_AVERAGED = 8, 32  # The longest is the more of these: a level is not older.
SEASONAL_WINDOWS = 1, 2, 4, 8, 16, 32  # In cycles, of means over the same phase.
SEASONAL_WINDOW_SHARE = 0.6  # Of the history. A longer mean would be the seasonal mean again.
LEAST_LAGGED_CYCLES = 3  # A seasonal lag uses up one cycle, and needs two to be fitted on.

# Its validation and weights
VALIDATION_DIVISOR = 4  # The last quarter is held out, which leaves a fit much like the final one.
STEP_RATIO, MOST_STEPS = 3, 7  # Steps 1, 3, 9, ..., as the best member changes on a log scale.
WEIGHT_POWER = 2.0  # Between equal weights, which keep poor members, and the best one alone.
LEAST_WEIGHT = 0.04  # Of the largest. A lighter member is not worth its refit.
LONGEST_SILENCE = 128  # A series that has had no value for longer has ended, and gets no nowcast.
OWN_WEIGHT_POWER = 0.5  # Of a series' own loss, beside the panel's. It rests on far fewer errors.
MOST_SIGNED = 0.25  # With a larger share of such series, zero is no floor of the panel's.

# Its tiles
TILE_SERIES = 512  # Enough to measure shared factors, in arrays that stay in the cache.
SAMPLE_SHARE = 0.5  # Of a tile. A few hundred series rank the candidates as all would.
SHORTLIST = 4  # Candidates that go on from the sample. More hardly change the loss.

# Its young and seldom seen series
LEAST_OWN_STEPS, LEAST_OWN_CYCLES = 24, 2  # With fewer, a series' rows know its shape better.
LEVEL_HALF_LIFE = 4.0  # In values. A launch is often still on its way up.
LEAST_SHAPE = 0.02  # Of the rows' level: a time at which all donors are zero must not divide by it.
LARGEST_LENT = 10.0  # Levels or deviations. A donor that has hardly sold must not set the shape.
SHAPE_REACH = 3.0  # Times the furthest that the shape has been. A donor's forecast can run away.
WIDEST_RELATIVE = 2.0  # A scale over its mean. A larger ratio comes from a mean near zero.
MODE_POWER = 8.0  # Leans well towards the mode whose rows are the more alike.
PRIOR_CHANGES = 2.0  # The weight of the rows' noise, against that of a series' own few values.
BORROWED_MARGIN = 1.1  # A young series' noise is itself uncertain.
LEAP_RANGES = 2.0  # In one step. No series that the fit knows moves by twice its whole range.
BRIEF_SPIKE = 3  # Values. One that the screen let stand, and that is over, is data like any other.
PANEL_ALLOWANCE = 3.0  # Times the median series' excess, since a whole panel can outgrow its fit.
LONGEST_PAUSE = 1024  # Steps that a forecast reads to tell whether a series has stopped.

# Its lumpy series
EXCESS_SHARES = 0.1, 0.5, 0.75, 1.0, 1.3  # Of a series' own, since the forecast explains a part.
EXCESS_DOUBT = 4.0  # An excess from so few sales is raised by half: the largest may be yet to come.
DOUBTS = 0.0, 0.03, 0.1, 0.2, 0.4, 0.7, 1.2, 2.0  # The relative variances that are tried.
LEAST_MEAN_SHARE = 0.05  # Of a series' mean. It adds no bias to speak of.

# Its intervals
VOLATILITY_WINDOW = 24  # Steps, rounded up to whole cycles so that no phase counts twice.
VOLATILITY_POWER = 0.75  # Below 1, since volatility reverts to its mean.
PRIOR_ERRORS = 8.0  # The prior sample size of the model's own variance, against validation errors.
PRIOR_ERRORS_TO_NARROW = 24.0  # Larger against narrowing, as the weights flatter those errors.
LARGEST_ERROR = 20.0  # Deviations. One break in a flat series must not set every band's width.
RECENT_SPREAD = 0.7  # How far a band narrows to suit the later half of the validation.
BIAS_TIMES = 50  # The validation length whose bias is half believed. Short ones show chance.

# Its anomaly scores
GROSS_SCORE = 8.0  # Of a jump from the last few values. Beyond it a cell is replaced at once.
WILD_SCORE = 3.5  # Beyond this a cell is replaced in the second pass, so that it leaves no echo.
TAME_SCORE = 5.0  # The furthest from its time's median that a cell counts in the others' scores.
LEAST_VARIANCE = 0.5  # Of the median. The smallest variances of a fitted basis are too small.
SCORE_WINDOWS = 2, 6, 24, 192  # Of a series' own recent errors, by which its next one is judged.
SCORE_CYCLES = 8  # And those at its phase.
SCORE_RIDGE = 50.0  # On their slopes, so that the first few errors do not set them.
LEAST_LOCAL_SCALE = 0.3  # Of the model's own scale: a calm stretch can end at any time.
LEAST_JUMPS = 5  # To tell what a typical one is.

# Outside members
MEMBER_ORIGINS = 3  # Each costs a call of every member, which may be far slower than our fit.
MOST_WEIGHED_SHARE = 1 / 3  # Of the history. With less before it, our fit would look too poor.
MEMBER_POWER = 4.0  # A tenth more loss still leaves 40% of the weight, and twice as much leaves 6%.
MOST_TAIL_STRETCH = 3.0  # Where our own band is next to nothing, its ratio says little.

# Totals
PROBED_PATHS, PROBED_STEPS = 64, 9  # Tell a member's mean correlations to about a tenth of them.
LARGEST_PAIRED = 3.0  # Deviations. One shared shock must not set every correlation.
CLEAR_EXCESS = 1.4  # Times the member's correlation. A validation finds less by chance.
MOST_ADDED_SHARE = 0.6  # Of the variance, so that the member's own pattern always counts.
PATHS_FOR_TOTALS = 250, 2000  # The level of an 80% band then errs by 2.5 points, or by 1.
CELLS_FOR_TOTALS = 1 << 25  # Drawn for a band, within those bounds. It takes a few seconds.

# Tensor autoregression
RANDOM_STARTS = 3  # Beside half the identity, which can lead to a local optimum.
TRIAL_SWEEPS = 5  # For each start: a small part of a whole fit, and enough to rank them.
LONGEST_ORDER = 12  # That BIC tries: a year of months.
ORDER_PATIENCE = 3  # Longer orders tried after the best, so that a lone fourth lag is found.
ORDER_SEARCH = Stopping(max_iter=30, tol=1e-4)  # Far finer than the criterion's steps.
TIMES_PER_ORDER = 10  # All orders are judged without the times that the longest needs.
VALUES_PER_REGRESSOR = 3  # With fewer, the determinant collapses and any order looks good.
SMALL_PANEL = 256  # Series, whose full noise covariance adds at most 512 KiB to a model.
TIMES_PER_SERIES = 5  # With fewer, chance correlations swell the connectedness.
MOST_POOLED_SERIES = 64  # Errors by the sample covariance cost d times as much as White's.
GAP_LAGS = 4  # Under which gaps are drawn for the choice of lags. Fewer would hide the rest.
GAP_ROUNDS = 10  # Each leaves the gaps' share of the first fill's bias: 3% in all, if they are 70%.
BURN_IN = 50  # Time points over which gaps are filtered, by when a stationary start is forgotten.
LEAST_SHOCKS, MOST_SHOCKS = 64, 1024  # Simulated for a band, whose width errs by 1 / sqrt(2 n).

# The factor VAR
FACTOR_RIDGE = 1e-3  # Only steadies nearly collinear lags, and leaves persistence unbiased.
UNCERTAIN_SHARE = 0.1  # Of a factor's variance. A time with more left open by gaps is no target.
MOST_DOF_SHARE = 0.9  # Keeps the bands of a saturated VAR finite.

# All forecasters
LEAST_VALUES = 3  # With fewer, a series says nothing of its own variance.
EXPLOSION_RATIO = 4  # Times a history's range: further than a trend carries a usual horizon.
