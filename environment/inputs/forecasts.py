"""The error of a forecast."""

import numpy as np
from scipy.signal import lfilter

from gridbazaar.environment.arrays import Floats


def drifting_error(rng: np.random.Generator, rounds: int, memory_rounds: float) -> Floats:
    """A stationary first-order autoregression with a mean of 0 and a standard deviation of 1.

    Its autocorrelation falls by a factor of e over `memory_rounds`.
    """
    kept = np.exp(-1 / memory_rounds)
    shocks = rng.standard_normal(rounds)
    shocks[1:] *= np.sqrt(1 - kept**2)
    return np.asarray(lfilter([1.0], [1.0, -kept], shocks))
