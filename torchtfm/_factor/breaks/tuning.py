"""The tuned constants of `find_breaks`. `python -m benchmarks.structure` measures a change."""

from torchtfm._estimation.problem import Stopping

SPANS_HELD = 3  # The core holds so many loading spaces a mode, and enough of any further ones.
SPARE_DIRECTIONS = 2  # So that even one factor has noise beside it.
ROOM_PER_SPARE = 4  # Directions of the core beyond the rank, for each spare column of a side.
LEAST_SPARE = 0.02  # Of the variance. A factor with less is too weak ever to lead.
LEAST_ROW_SCALE = 0.4  # Rows that a break leaves alone have the least residuals, and must not lead.
CORE_FIT = Stopping(max_iter=2, tol=0)  # The noise directions of a generous fit never settle.
LEAST_BLOCK = 4  # Times. The filter leaves the noise little memory to keep.
LEAST_STRETCH = 32  # Times. Fewer make too few blocks to put in many orders.
MOST_BLOCKS = 32  # In a stretch. More only cost time.
LEAST_SIDE = 2  # Blocks.
WIDTHS = 4, 10, MOST_BLOCKS  # Of a side, in blocks. The short ones find a change that reverts.
LEVEL = 0.05  # Of each stretch's test, over all its splits and modes.
MARGIN = 1.25  # Over the critical value. Where factors are weaker, their loadings are less sure.
PLAIN = 6  # Times the least difference that counts. Chance seldom gives so much.
ONE_SIDE_MARGIN = 2.5  # One side has fewer blocks, and was chosen for being the more even.
LEAST_LOSS = 0.04  # Of the factors' variance. Uneven noise alone tilts a space by less.
LEAST_VOLATILITY_RATIO = 1.4  # Persistent factors drift by less than this in a long stretch.
LOCATING_ROUNDS = 2  # The second has each side's covariance free of the other's times.
