"""Nash bargaining over the gains from trade (Y. Wang et al., 2020, eq. 66)."""

import numpy as np

from gridbazaar.environment.arrays import Floats


def nash_payments(cost_alone: Floats, cost_trading: Floats) -> Floats:
    """What each trader pays the others.

    With money free to move, the product of the gains is greatest when they are equal.
    """
    saving = cost_alone - cost_trading
    return np.asarray(saving - saving.mean())
