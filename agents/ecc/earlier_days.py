"""The simulated earlier days from which a household forecasts its net load."""

from collections.abc import Callable

import numpy as np

from gridbazaar.agents.ecc.purchase import risk_neutral_kw
from gridbazaar.agents.ecc.scheduling import awake, choose_tasks
from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.devices.appliances import Tasks

_BATCH_DAYS = 10


def simulate_net_loads_kw(
    draw_tasks: Callable[[int], Tasks],
    base_kw: Floats,
    prices_per_mwh: tuple[Floats, Floats, Floats],
    scheduled: bool,
) -> Floats:
    """Net load by household, slot and day, from `base_kw`, which is HVAC less PV.

    Each day has its own tasks, and the coming day's prices (day-ahead, buying and selling).
    Schedules depend on what was bought, so each batch of days buys the risk-neutral quantity of
    the days before it.
    """
    homes, slots, days = base_kw.shape
    day_ahead, buy, sell = prices_per_mwh
    net_kw = base_kw.copy()
    bought_kw = np.zeros((homes, slots))
    for first in range(0, days, _BATCH_DAYS):
        if first and scheduled:
            bought_kw = risk_neutral_kw(net_kw[:, :, :first], buy - day_ahead, day_ahead - sell)
        batch_kw = net_kw[:, :, first : first + _BATCH_DAYS]
        rows = homes * batch_kw.shape[2]
        tasks = draw_tasks(batch_kw.shape[2])
        left = tasks.slots.copy()
        for slot in range(slots):
            running = awake(tasks, left, slot)
            if scheduled:
                spare_kw = (bought_kw[:, slot, None] - batch_kw[:, slot]).ravel()
                now = np.full(rows, buy[slot]), np.full(rows, sell[slot])
                running = choose_tasks(tasks, left, slot, spare_kw, day_ahead, *now)
            left -= running
            batch_kw[:, slot] += (running @ tasks.power_kw).reshape(homes, -1)
    return net_kw
