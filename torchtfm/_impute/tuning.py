"""The gap filler's tuned constants. `python -m benchmarks.gaps` measures a change."""

from torchtfm._impute.solver import CGTolerance

# Kinds of gap, and held-out cells
SHORT_GAP_REACH = 2  # Within this many steps of a value, interpolation is a serious rival.
BLACKOUT_SHARE = 0.9  # With this share of the series missing, the others tell next to nothing.
HELD_OUT_SHARES = 0.03, 0.1  # Of a large and of a small panel: more would change the task.
ENOUGH_HELD_OUT = 30_000  # Cells. More hardly sharpen the weights.
LEAST_KEPT = 0.4  # Of each series, or its held-out cells would be harder than its gaps.
BLOCKS_PER_SERIES = 20  # Stretches long enough to be taken to err independently.
RARE_KIND = 0.02  # Of the held-out cells: too few for a kind of gap to get its own weights.
SEASON_GAIN = 0.98  # A season that the calendar suggests must cut the loss by more than chance.

# Foldings
LEAST_FOLDED_CYCLES = 3
CHANCE_LOG_SCALE = (
    0.5  # With fewer, a series' scale can differ by this much from its rows' by chance.
)
MOST_LEARNT_CYCLES = 100  # A basis for more would need more samples than most panels have.
MOST_MERGED = 256  # Series. A full basis of more needs too long a history.
MOST_LEARNT_TIMES = 384  # Keeps the eigenproblem of a basis for time small.
SERIES_PER_LEARNT_TIME = 3  # The series are that basis' samples, and must well outnumber the times.

# The Gaussian process
FREQUENCY_BANDWIDTH = 0.35  # In log index. A spectrum is smooth, and one periodogram value is not.
MODE_BANDWIDTH = 0.2  # Narrower, since the variances of principal directions fall steeply.
LEVEL_VARIANCE_RATIO = 4  # Over the slowest cosine's, so that a late start can find its own level.
VARIANCE_FLOOR = 0.03  # Of the typical variance. With none, EM grows sure of its own fills.
FOLDED_VARIANCE_FLOOR = 0.55  # Folding leaves more variances to estimate from the same cells.

# Stochastic EM
FIRST_DIRECTIONS = 4  # Few enough that they follow the data, and not the first fill.
MOST_DIRECTIONS = 256  # Later ones are alike in variance, so any basis serves for them.
WARM_SOLVE = CGTolerance(13, 0.04)  # Loose, since a round starts from the last one's draw.
MEAN_SOLVE = CGTolerance(10, 0.04)  # The mean moves less from round to round than a draw does.
COLD_SOLVE = CGTolerance(40, 0.002)  # A user's draw starts from nothing, and must have its width.
LARGE_PANEL = 100_000  # Cells. Above this, rounds are dear and each one learns more.
MOST_TRIAL_ROUNDS = 8, 4  # For a panel up to that size, and for a larger one.
LEAST_GAIN = 0.015  # Of the held-out loss. A smaller gain is within the noise of the draws.
EXTRAPOLATED_ROUNDS = 3  # A folding goes on if this many like gains would bring it near the best.
BEST_CASE = 0.7  # No folding is expected to cut its loss to less than this share.
LEAST_WEIGHT = 0.2  # A folding that no kind of gap weighs this much is not worth finishing.
MOST_FINAL_ROUNDS = 12  # Bounds the time where long gaps creep towards their answer.
CONVERGED_SHARES = 0.012, 0.003  # Of the loss, left to gain: with few long gaps, and with many.
SMALL_PANEL = 15_000  # Cells. Below this, the weights depend much on which cells are held out.
SMALL_PANEL_FILLERS = 3  # So several hold-outs are averaged there, where each is cheap.

# Tiles
TILE_SERIES = 1024  # More than a forecast's, since a fill rests on the other series at its time.
LEAST_FOLDING_GAIN = 0.003  # Of the first tile's loss. With less, the others leave a folding out.

# Draws
PRIOR_BLOCKS = 6  # A width rests on its own cells once they come from more blocks than this.
DRAW_MARGIN = 1.15  # Held-out cells lie among observed ones and chose the weights, so they flatter.

# Fills from a factor model
CALIBRATION_FOLDS = 4  # Of the series: most stay in, so that each fold's factors are near the real.
SLOPE_STANDARD_ERRORS = 3  # Among many series, a smaller departure from slope 1 is often chance.
