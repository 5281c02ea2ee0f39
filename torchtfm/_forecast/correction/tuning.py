"""The tuned constants of the correction. `python -m benchmarks.panels` measures a change."""

# Where "auto" tries it. On a shorter history it would cost several times the rest of the fit.
LEAST_LENGTH = 700
LEAST_LENGTH_WITH_COVARIATES = 100  # Their interplay is worth that cost.

# Its examples
SHARE_OF_HISTORY = 0.7  # The rest is too near the start for the longest lags.
MOST_TIMES, MOST_CELLS, LEAST_TIMES = 16_000, 1 << 20, 256  # Bound the work on large panels.
STEPS_BETWEEN, MOST_CELLS_BETWEEN = (3, 6, 10, 13, 20, 24), 1 << 18  # To cover a day's hours.
PRESENT_SHARE, MOST_REPEATS = 0.4, 6  # Of examples from the phase at which the history ends.
LEAST_EXAMPLES, MOST_EXAMPLES = 200, 100_000  # With more, training would seldom see one twice.
LARGEST_ERROR, LARGEST_WEIGHT = 20.0, 5.0  # So that one break does not set the whole loss.
BLOCKS = 8  # Stretches of time, dealt out to the members so that each holds some out.

# Its inputs
CYCLES_FOR_PHASE = 10  # With fewer, the network would learn the seasonal means' own errors.
MOST_COVARIATES = 4
IDENTITY_SIZE, IDENTITY_TIMES = 6, 1024  # Principal components, which say what kind a series is.
RIDGE = 0.3  # On the inputs' correlations, so that decorrelation does not amplify noise.

# The network
MEMBERS, WIDTH = 4, 48  # Small enough to train in about a second.
BATCH, MOST_STEPS, CHECK_EVERY = 256, 1500, 100
PATIENCE = 1  # Checks that may show no gain, as each is noisy.
LEARNING_RATE, WEIGHT_DECAY, AVERAGING = 3e-3, 0.1, 0.03
SHARES_CHECKED = 0.0, 0.3, 0.8  # Of its outputs: roughly what the trust will choose among.
LEVELS = 0.1, 0.3, 0.5, 0.7, 0.9  # Of the pinball loss.

# Its weight
LEAST_GAIN = 0.002  # Of the held-out loss. Less is within chance.
OPTIMISM = 1.25  # Each member is judged alone, and their mean is better than that.
CYCLES_TO_TRUST = 2  # The examples' length, in cycles, at which half of a gain is believed.
