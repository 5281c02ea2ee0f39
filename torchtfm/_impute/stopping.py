"""When conjugate gradients stop, decided without holding a GPU up at every step."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor


class CGTolerance(NamedTuple):
    most_steps: int
    small_move: float  # As a share of the largest squared step.


class Stopper:
    """Serves one solve after another, which tend to need as many steps.

    The verdict is kept on the device, and the host first reads it at the step where the last solve
    ended. Steps past the end must be void, by `is_open`, so they change no answer.
    """

    def __init__(self, tolerance: CGTolerance) -> None:
        self._tolerance, self._first_look = tolerance, 2

    def steps(self, like: Tensor) -> Iterator[None]:
        self._largest_move, self._needed = like.new_zeros(()), like.new_ones(())
        self.is_open = self._needed > 0
        for step in range(1, self._tolerance.most_steps + 1):
            yield
            if (like.is_cpu or step >= self._first_look) and (needed := int(self._needed)) <= step:
                self._first_look = needed
                return
        self._first_look = self._tolerance.most_steps

    def record(self, move: Tensor) -> None:
        """The square of the step just made."""
        self._largest_move = self._largest_move.maximum(move)
        self.is_open = move > self._tolerance.small_move * self._largest_move
        self._needed += self.is_open
