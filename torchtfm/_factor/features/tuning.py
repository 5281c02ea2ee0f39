"""The features' tuned constants. `python -m benchmarks.pipelines` measures a change."""

# Preparing the panel
LARGEST_SIZE = 4.0  # Deviations. A typo and a crash then both count as large, and no more.
BULK_LEVEL, BULK_QUANTILE = 0.9, 1.645  # Of the absolute departures, and its value if normal.
HEAVIEST_TAIL = 1.5  # A deviation counts up to this times the bulk's. More comes from wild values.
UNIT_ROOT = 3.0  # Dickey and Fuller's `T (1 - rho)`. Below it a level never returns.
GAP_FACTORS = 8  # Of the innovations, through which the series at hand nowcast the late ones.
LEAST_NOISE = 0.1  # Of a series' variance, so that no one series fixes a factor.

# With no target
MOST_FACTORS = 8

# The factor regressions
SPANS = 1, 4, 12  # Of exponential smoothing. Noisy series say more about a slow target when smooth.
PLAIN_RANKS = 3, 6, 12
TARGETED_RANKS = 1, 3
EVIDENCE_POWERS = 1, 2  # The square leans on the few series that say the most.
OWN_LAGS, OWN_SPAN = 3, 12  # The target's own past, which any downstream model has already.
LARGEST_SURPRISE = 3.0  # Deviations of the goal from what that past predicts.
VOLATILITY_SHARE = 1 / 8  # Of the history: the span over which a calm or a wild spell is told.
LEAST_VARIANCE = 0.25  # Of the mean, and added to each, so that no calm spell takes all the weight.
TIMES_PER_SLOPE = 4  # A regression with fewer is not tried.

# Their weights
FOLDS = 4
LOSS_POWER = 0.25  # Per independent error. Half the likelihood's, as the best is partly lucky.
SPAN_PENALTY = 1.0  # A smoother regression has fewer independent errors, and overfits sooner.
CRITICAL_VALUE = 2.0  # Of Clark and West's t statistic: one-sided, at about 2.5%.
GARROTE_POWER = 4  # So that a feature with twice that evidence keeps 94% of its size.
LEAST_TIMES = 24  # With a target, to leave each fold a few.
