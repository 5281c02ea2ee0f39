"""The tuned constants of the factor models. `python -m benchmarks.study` measures a change."""

from torchtfm._estimation.problem import Stopping

# Chen and Lam's pipeline
N_SAMPLES = 200  # The paper's M_0.
N_KEEP = 5  # The paper's M.
LEAST_SHARED_SUBSETS = 5  # Of one mode. With fewer, the samples would hardly explore it.
PROJECTION = Stopping(max_iter=30, tol=1e-4)  # A run that lasts longer is cycling.
LONGEST_PROJECTION_CYCLE = 4  # Each state kept costs a comparison, and most cycles have two.
HARMLESS_CYCLE = 0.2  # A subspace distance. Factors that only take turns to lead stay within it.
TOO_CLOSE = 0.4  # First eigenvalue left out, over the last kept. Those of noise lie so close.
CLOSE = 0.2  # The same, where the residuals are correlated and so have strong directions.
LOOK_AHEAD = 6  # Eigenvalues searched for a later gap, which would clear those that were kept.
LOST_FACTOR = 2.0  # An eigenvalue of the correlations. Of the lost factors, nine in ten pass it.
ASTRAY = 0.5  # A sine. Sampling error leaves a loading far nearer to the true space.
MUCH_MORE = 1.1  # Times the variance explained. Least squares always explains a little more.

# Other estimators
ALTERNATION = Stopping(max_iter=100, tol=1e-5)  # Far finer than any sampling error.
TRUNCATION = 3.0  # Robust deviations, which clamp 0.3% of normal data.
LEAP = 100  # Standard deviations. No ordinary value lies so far out, so the scale was wrong.
CP_SPARE_COMPONENTS = 4  # Oversampling, so that the power steps find the last real one.
CP_POWER_STEPS = 2  # Enough for a start. Each is a pass over the data.
CP_STARTS = 4  # Components of like size come mixed, and one start can stay so.
CP_TRIAL_SWEEPS = 4  # For each start: enough to rank them.
CP_DEGENERACY = -0.85  # The cosine below which two components are customarily called degenerate.

# The whitened estimator
WHITENED = Stopping(max_iter=30, tol=1e-4)  # That of the projection which starts it.
LONE_ROW = 0.9  # A leverage above this means that a factor is a single series.
NO_GAP = 0.4  # As TOO_CLOSE, for the whitened fit.
FAR_LESS = 0.5  # Of what the start explains. Whitening should give up some variance, not most.
AR_ORDER = 5  # That of the noise in the paper's simulations.
TIMES_PER_COEFFICIENT = 5  # The filter uses up as many times as it has lags.
GENEROUS_RANK = 4  # Above most true ranks, so that what is left is noise.
LAVISH_RANK = 10  # Correlated noise takes up directions too, and must not crowd out a factor.
DECORRELATION_PASSES = 2  # The second has loadings that the noise no longer spoils.
DECORRELATION = Stopping(max_iter=2, tol=0)  # The noise directions of a generous fit never settle.
FIBRES_PER_ROW = 400  # They give a covariance to about 5%, and more only cost time.

# Rank rules
CONTRAST = 1.5  # Over the largest eigenvalue of flipped noise, which itself varies by chance.
LOW_CONTRAST = 1.1  # In a small tensor, a weak factor put back in the noise raises its own bar.
LOW_CONTRAST_GAP = 1.7  # So the lower bar holds only for values that stand apart from the rest.
SMALL_TENSOR = 600  # Series. Among more, one factor hardly lifts the flipped noise.
CERTAIN_CONTRAST = 5.0  # Overfitting cannot flatter noise so much, so no second test is needed.
MARGIN_PER_ERROR = 1.5  # An imperfect whitening leaves correlation, which the flips destroy.
MOST_NOISE_SHARE = 0.4  # Of the variance. One direction with more is a factor by any measure.
FIRST_CONTRAST_RANK = 4  # Above most true ranks. It doubles where it is reached.
CONTRAST_FIT = Stopping(max_iter=3, tol=0)  # Noise never settles, so both fits get as long.
PANEL_GAP = 1.6  # Neighbouring eigenvalues of whitened noise are closer than this.
LEAST_PANEL_GAP = 1.3  # Where some factor must be named, a lesser gap will do.
HIDDEN_GAP = 1.25  # Enough where Bai and Ng's criterion counts the factor too.
SERIES_PER_FACTOR = 10  # With fewer, their criterion takes correlated noise for factors.
CHANCE_GAP = 12  # Among n eigenvalues of noise, a ratio seldom passes 1 + this / n.
LEAST_SEARCHED = 20  # Eigenvalues, even past `max_rank`, or a high rank would look like none.
FOLDS = 4  # Stretches long enough that autocorrelation hardly leaks between them.
LEAST_GAIN = 0.015  # Of the loss, for each further column. Noise alone can gain a little.
QUIET_SHARE = 0.1  # Of the mean loss, added to each series so that flat ones have no weight.
WORST_LOSS = 4  # Times its own squares, so that one series cannot decide the rank.

# Tests and main effects
USUAL_LEVEL = 0.9  # A larger time is cut back to this quantile, so a tenth of them can be wild.
WILD_RATIO = 9.0  # Times its squares. A normal factor would be five deviations out.
WINSORIZING_ROUNDS = 4  # Each uncovers wild times some T times smaller than the last.
KRONECKER_SWEEPS = 4  # Of HOOI, which then explains all that it will.
LEAST_FREE_GAIN = 0.02  # Free loadings gain up to this by leaning towards correlated noise.
LEAST_ROOM = 0.05  # One less a cell's leverage. With less, its residuals tell nothing of its noise.
EFFECTS_RIDGE = 0.2  # Lam and Cen's.
EFFECTS_EM = Stopping(max_iter=200, tol=1e-3)  # Of the residuals' size.

# Gaps
MOST_EM_SWEEPS = 12  # They only start the estimator's own fills.
EM_TOLERANCE = 1e-3  # A subspace distance, well below what the gaps leave uncertain.
FELT_CHANGE = 2e-3  # Of a row's noise variance. A fill that moves by less has settled.
VARIANCE_SWEEPS = 4  # With the loadings fixed, the variances settle quickly.
MOST_FILLS = 8  # Each is a whole fit, and the EM start leaves little to do.
MOST_RANK_ROUNDS = 6  # Each is a whole rank rule, and a rank soon recurs.
