"""Quantiles of Student's t, which neither torch nor NumPy has."""

import math

MOST_FREEDOM = 1000  # Beyond it, t is as good as normal.
_BISECTIONS = 64


def critical_value(level: float, freedom: int) -> float:
    """The c for which |t| stays under c with probability `level`."""
    low, high = 0.0, math.pi / 2
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if _central(middle, freedom) < level else (low, middle)
    return math.sqrt(freedom) * math.tan(low)


def upper_tail(value: float, freedom: int) -> float:
    """The chance that t is over `value`."""
    central = min(_central(math.atan(abs(value) / math.sqrt(freedom)), freedom), 1)
    return (1 - math.copysign(central, value)) / 2


def _central(angle: float, freedom: int) -> float:
    """P(|t| < sqrt(freedom) tan(angle)), by Abramowitz and Stegun's 26.7.3 and 26.7.4."""
    is_odd, cosine = freedom % 2, math.cos(angle)
    total, term = 0.0, cosine**is_odd
    for power in range(is_odd, freedom - 1, 2):
        total += term
        term *= cosine**2 * (power + 1) / (power + 2)
    return (angle + math.sin(angle) * total) * 2 / math.pi if is_odd else math.sin(angle) * total
