"""The paper's performance bounds.

After N picks, with probability 1 - delta,

    U(picks) >= greedy_factor(N, P) * (the best utility of any P points) - error.

The bounds assume that every score lies between 0 and a constant C. The argument `C` may also be
the N tighter values C_0, ..., C_(N-1): the largest scalarized regret before each pick.
"""

import math

import numpy as np

from r2bo._support import checks
from r2bo._support.checks import ArrayLike

__all__ = [
    "aeui_error",
    "approximate_greedy_error",
    "greedy_factor",
    "mixed_error",
    "required_samples",
]

_MAX_ROUNDS = 10**7


def greedy_factor(N: int, P: int) -> float:
    """Compute the share of the best utility that greedy picks are sure to reach.

    $$1 - e^{-N/P}$$

    This is the bound of Nemhauser, Wolsey and Fisher.

    Args:
        N: The number of picks.
        P: The size of the best set that they are compared with.

    Returns:
        The share.

    Raises:
        ValueError: If an argument is out of its range.

    Examples:
        >>> round(greedy_factor(5, 5), 3)
        0.632
    """
    return -math.expm1(-checks.integer("N", N) / checks.integer("P", P))


def approximate_greedy_error(
    delta: float, P: int, N: int, J: int, C: float | ArrayLike = 1.0
) -> float:
    r"""Bound the error of greedy picks that estimate the utility from J parameters.

    $$\sqrt{\frac{2}{J} \log \frac{4N}{\delta}} \sum_{n=1}^{N} C_{n-1} (1 - 1/P)^{N-n}$$

    Args:
        delta: The probability that the bound may fail, between 0 and 1.
        P: The size of the best set that they are compared with.
        N: The number of picks.
        J: The number of independent scalarization parameters.
        C: A bound on every score, or N tighter values: the largest scalarized regret before each
            pick.

    Returns:
        The error, in the utility's units.

    Raises:
        ValueError: If an argument is out of its range.

    Examples:
        >>> round(approximate_greedy_error(0.05, P=1, N=1, J=1000), 3)
        0.094
    """
    return _sampling_error(events=4, delta=delta, P=P, N=N, samples=checks.integer("J", J), C=C)


def required_samples(epsilon: float, delta: float, P: int, N: int, C: float = 1.0) -> int:
    """Find a J for which `approximate_greedy_error` is small enough.

    Args:
        epsilon: The largest error to accept, in the utility's units.
        delta: The probability that the bound may fail, between 0 and 1.
        P: The size of the best set that they are compared with.
        N: The number of picks.
        C: A bound on every score.

    Returns:
        The number of parameters.

    Raises:
        ValueError: If an argument is out of its range.

    Examples:
        >>> required_samples(0.1, 0.05, P=1, N=1)
        877
    """
    scale = checks.number("C", C, strict=True) * checks.integer("P", P)
    ratio = scale / checks.number("epsilon", epsilon, strict=True)
    return math.ceil(2 * ratio**2 * _log_term(events=4, delta=delta, N=N))


def aeui_error(
    delta: float,
    P: int,
    N: int,
    J: int,
    H: int,
    adjustments: float | ArrayLike,
    C: float | ArrayLike = 1.0,
) -> tuple[float, float]:
    """Bound the error of picks by approximate AEUI.

    This is the bound as the paper states it. Its proof yields twice this Monte Carlo error, so
    double the first term to be safe.

    Args:
        delta: The probability that the bound may fail, between 0 and 1.
        P: The size of the best set that they are compared with.
        N: The number of picks.
        J: The number of independent scalarization parameters.
        H: The number of independent posterior samples.
        adjustments: The adjustment, at level delta / (6N), of each of the N picks when it was made.
        C: A bound on every score, or N tighter values: the largest scalarized regret before each
            pick.

    Returns:
        The Monte Carlo error and the model error, in the utility's units. The error is their sum.

    Raises:
        ValueError: If an argument is out of its range.

    Examples:
        >>> [round(e, 2) for e in aeui_error(0.05, P=1, N=1, J=1000, H=1000, adjustments=0.1)]
        [0.1, 0.2]
    """
    samples = min(checks.integer("J", J), checks.integer("H", H))
    sampling = _sampling_error(events=12, delta=delta, P=P, N=N, samples=samples, C=C)
    return sampling, _model_error("adjustments", adjustments, P=P, N=N)


def mixed_error(
    p: float,
    delta: float,
    P: int,
    N: int,
    J: int,
    H: int,
    eui_adjustments: float | ArrayLike,
    aeui_adjustments: float | ArrayLike,
    C: float | ArrayLike = 1.0,
) -> tuple[float, float]:
    """Bound the error of picks by AEUI in some rounds, and by EUI in the others.

    Args:
        p: The share of the rounds that use AEUI.
        delta: The probability that the bound may fail, between 0 and 1.
        P: The size of the best set that they are compared with.
        N: The number of picks.
        J: The number of independent scalarization parameters.
        H: The number of independent posterior samples.
        eui_adjustments: Any constant that bounds the model's error, or N of them.
        aeui_adjustments: The adjustment of each of the N picks when it was made, or one for all.
        C: A bound on every score, or N tighter values: the largest scalarized regret before each
            pick.

    Returns:
        The Monte Carlo error and the model error, as from `aeui_error`.

    Raises:
        ValueError: If an argument is out of its range.

    Examples:
        >>> [round(e, 2) for e in mixed_error(0.5, 0.05, 1, 1, 1000, 1000, 0.3, 0.1)]
        [0.1, 0.4]
    """
    p = checks.number("p", p, high=1.0)
    sampling = aeui_error(delta=delta, P=P, N=N, J=J, H=H, adjustments=0.0, C=C)[0]
    of_eui = _model_error("eui_adjustments", eui_adjustments, P=P, N=N)
    of_aeui = _model_error("aeui_adjustments", aeui_adjustments, P=P, N=N)
    return sampling, (1 - p) * of_eui + p * of_aeui


def _log_term(events: int, delta: float, N: int) -> float:
    """Return the log that a union bound over some events in each of N rounds brings in."""
    N = checks.integer("N", N)
    delta = checks.number("delta", delta, high=1.0, strict=True)
    return math.log(events * N / delta)


def _sampling_error(
    events: int, delta: float, P: int, N: int, samples: int, C: float | ArrayLike
) -> float:
    # sqrt(2 / samples * log(events N / delta)) * sum_n C_(n-1) (1 - 1/P)^(N - n)
    width = math.sqrt(2 / samples * _log_term(events, delta, N))
    return width * _discounted("C", C, rate=1 - 1 / checks.integer("P", P), N=N)


def _model_error(name: str, adjustments: float | ArrayLike, P: int, N: int) -> float:
    # 2 sum_n A_n exp(-(N - n) / P)
    return 2 * _discounted(name, adjustments, rate=math.exp(-1 / P), N=N)


def _discounted(name: str, terms: float | ArrayLike, rate: float, N: int) -> float:
    checks.limit("N", N, _MAX_ROUNDS)
    values = checks.tensor(name, terms, "() or N", (0, 1)).double().cpu().numpy()
    if values.shape not in ((), (N,)) or (values < 0).any():
        raise ValueError(f"{name} must be one non-negative number or N = {N} of them, got {values}")
    return float((values * rate ** np.arange(N - 1, -1, -1.0)).sum())
