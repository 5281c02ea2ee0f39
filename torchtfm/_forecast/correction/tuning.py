"""The tuned constants of the correction. `python -m benchmarks.tasks` measures a change."""

LEAST_LENGTH = 500  # For "auto". On shorter histories, validation seldom gives it a weight.
LEAST_EXAMPLES = 200

# Its examples
MOST_EXAMPLES = 60_000  # More are seldom seen twice in training.
CYCLES_COMPARED = 7  # The same phase of as many earlier cycles is among the inputs.
MOST_COVARIATES = 4
IDENTITY_SIZE = 6  # Principal components, which tell the network what kind of series it has.
LARGEST_ERROR = 20.0  # Deviations.
BLOCKS = 12  # Stretches of time, dealt out to the members so that each holds some out.

# The network
MEMBERS, WIDTH = 4, 48
BATCH, MOST_STEPS, CHECK_EVERY = 256, 600, 100
LEARNING_RATE, WEIGHT_DECAY, AVERAGING = 4e-3, 0.1, 0.03
LEVELS = 0.1, 0.3, 0.5, 0.7, 0.9  # Of the pinball loss.

# Its weight
LEAST_GAIN = 0.002  # Of the held-out loss. Less is within chance.
OPTIMISM = 1.0
RIDGE = 0.3
IDENTITY_TIMES = 1024
RECAL = 1.0
DEBUG = False
