"""The largest results that a call makes. A larger one is more likely a slip than a wish."""

from torchtfm._base.checks import check_int

LONGEST_HORIZON = 1_000_000
MOST_DRAWS = 10_000_000
MOST_NUMBERS = 1 << 33  # In one result, which is 32 GiB in float32.
MOST_TABULATED = 1 << 28  # Numbers in a result that grows faster than the data.
MOST_PAIRED = 2048  # Series, in a table of all their pairs.


def check_horizon(horizon: object, cells: int = 1) -> int:
    return _checked(horizon, "horizon", LONGEST_HORIZON, cells)


def check_draws(count: object, name: str, cells: int) -> int:
    return _checked(count, name, MOST_DRAWS, cells)


def _checked(value: object, name: str, most: int, cells: int) -> int:
    count = check_int(value, name, 1)
    if count > most:
        raise ValueError(f"{name} must be at most {most:,}, but is {count:,}")
    if count * cells > MOST_NUMBERS:
        raise ValueError(
            f"{name}={count:,} would make {count * cells:,} numbers, which is over the limit of "
            f"{MOST_NUMBERS:,}; ask for fewer at a time"
        )
    return count
