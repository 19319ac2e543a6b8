"""What a back end is asked to add up over an envelope."""

import math
from typing import Any, NamedTuple


def count_squarings(M: int) -> int:
    """Return the log2 of the soft minimum's order, which grows with M as ties get commoner.

    An order of 6M or more keeps the bias of the mean gain below 1%.
    """
    return max(5, (6 * M - 1).bit_length())


class Sums(NamedTuple):
    """The mean gain over samples and parameters, and the fat tail.

    Attributes:
        samples: H, or zero to leave out the gain.
        soft: Whether a minimum over the objectives is a soft one.
        tail_samples: How many of the samples the tail is averaged over, or zero for no tail.
        tail_count: Over how many parameters in each. Each sample goes on where the last stopped.
        height: The tail's value on the envelope.
        width: The distance from the envelope at which it has halved.
        negligible_beside: The tail may be left out beside a gain this large.
        screened: Whether the Numba back end first rules out the parameters that a point cannot
            improve. That is slower where most improve, and only the plain gain can go without it.
        single: Whether the torch back end may compute the gain of a minimum in float32.
    """

    samples: int
    soft: bool = False
    tail_samples: int = 0
    tail_count: int = 1
    height: float = 0.0
    width: float = 1.0
    negligible_beside: float = 0.0
    screened: bool = True
    single: bool = False

    @property
    def least(self) -> float:
        """What the sums start from, so that one with a tail has a finite log."""
        return 1e-300 if self.tail_samples else 0.0

    def is_stuck(self, gain: Any, log_factor: Any, q: int) -> Any:
        """Return which batches of q improve in no sample, as tensors or as arrays.

        Their gain is only the tail, or it comes with a factor that shows them to be infeasible.
        """
        return (gain <= q * self.height) | (log_factor < math.log(0.5))
