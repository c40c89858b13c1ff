"""What the DSO expects, a day ahead, of those who do not trade in the market at hand."""

import numpy as np

from gridbazaar.environment.arrays import Phasors
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Group
from gridbazaar.markets.messages import Forecast
from gridbazaar.markets.roles import Customer, NetworkLoad, Operator


def gather_forecasts(post: Post, dso: Operator, insiders: tuple[type, ...]) -> Phasors:
    """MVA by hour and bus. A forecast that does not arrive gives way to the last meter reading."""
    day, grid = post.now.day, dso.model.environment.grid
    load_mva = np.zeros((day.hour_count, grid.buses.size), dtype=np.complex128)
    for each in dso.model.playing(Customer):
        if isinstance(each, insiders) or (own_kva := each.forecast_kva(day)) is None:
            continue
        senders = Group(np.atleast_1d(each.address))
        if not isinstance(each, NetworkLoad):
            post.send(Forecast.of(senders.numbers, dso.address, np.atleast_2d(own_kva)))
            own_kva = np.repeat(np.atleast_1d(each.drawn_kva)[:, None], day.hour_count, axis=1)
            for _, heard in post.receive(Forecast, dso):
                own_kva[senders.rows(heard.sender)] = heard.kva
        load_mva += [grid.by_bus(np.atleast_1d(each.bus), kva / 1000) for kva in own_kva.T]
    return load_mva
