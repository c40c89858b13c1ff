"""A fleet's hourly model, and the programme that its aggregator plans with."""

import numpy as np

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.devices.buildings import Rooms, temperature_after_c
from gridbazaar.environment.devices.storage import Store
from gridbazaar.markets.dayahead.messages import BuildingReport, VehicleReport
from gridbazaar.markets.dayahead.roles import Fleet
from gridbazaar.markets.programme import Builder

_SLACK_KWH = 1e-3
_SAWTOOTH_SHARE = 0.6  # half of it, and a tenth for the error of the fitted model


def fit_buildings(homes: BuildingReport, outdoor_c: Floats) -> Floats:
    """Algorithm 1: a, b and g of eq. 11, from days simulated under a priority list."""
    rooms = Rooms(homes.capacity_kwh_per_c, homes.conductance_kw_per_c, homes.cop)
    counts = np.rint(np.arange(1, 11)[:, None] / 10 * len(homes))
    indoor_c = np.tile(homes.indoor_c, (10, 1))
    inputs, results = [], []
    for outside_c in np.resize(outdoor_c, 24):
        power_kw = homes.rated_kw * ((-indoor_c).argsort(axis=1).argsort(axis=1) < counts)
        ratio = power_kw.sum(axis=1) / homes.rated_kw.sum()
        inputs.append(np.column_stack([indoor_c.mean(axis=1), np.full(10, outside_c), ratio]))
        indoor_c = temperature_after_c(rooms, indoor_c, power_kw, outside_c, 1.0)
        results.append(indoor_c.mean(axis=1))
    return np.asarray(np.linalg.lstsq(np.vstack(inputs), np.concatenate(results))[0])


def building_fleet(
    homes: BuildingReport,
    fit: Floats,
    outdoor_c: Floats,
    on_ratio: tuple[float, float],
    ramp: float,
    soc_limits: tuple[float, float],
    step_hours: float,
    before_kw: float | None = None,
) -> Fleet:
    """Eqs. 11-17. If they cannot all hold, the least on-ratio gives way first, then the band.

    The first hour ramps from `before_kw`, the schedule of the hour before, if there was one.
    """
    (a, b, g), hours, rated_kw = fit, outdoor_c.size, float(homes.rated_kw.sum())
    top_c, width_c = homes.max_c.mean(), (homes.max_c - homes.min_c).mean()
    # Rooms saw up and down by what one step of running cools, so their mean cannot near the edge.
    edge_c = (
        _SAWTOOTH_SHARE
        * (homes.cop * homes.rated_kw / homes.capacity_kwh_per_c).mean()
        * step_hours
    )
    edge_c = min(edge_c, width_c / 2)
    warmest_c, coolest_c = (
        top_c - np.clip(soc * width_c, edge_c, width_c - edge_c) for soc in soc_limits
    )
    holding = ((1 - a) * warmest_c - b * outdoor_c) / g
    before = [] if before_kw is None else [before_kw / rated_kw]
    for relaxed, least in (
        ("", np.full(hours, on_ratio[0])),
        ("least on-ratio", holding.clip(0, on_ratio[0])),
        ("least on-ratio and temperature band", holding.clip(0, on_ratio[0])),
    ):
        idle_c, usual_c = [homes.indoor_c.mean()], [homes.indoor_c.mean()]
        usual = list(before)
        for hour, outside_c in enumerate(outdoor_c):
            ratio = (top_c - width_c / 2 - a * usual_c[-1] - b * outside_c) / g
            ratio = np.clip(ratio, usual[-1] - ramp, usual[-1] + ramp) if usual else ratio
            usual.append(float(np.clip(ratio, least[hour], on_ratio[1])))
            usual_c.append(a * usual_c[-1] + b * outside_c + g * usual[-1])
            idle_c.append(a * idle_c[-1] + b * outside_c)
        usual = usual[len(before) :]
        high_c, low_c = np.full(hours, warmest_c), np.full(hours, coolest_c)
        if "band" in relaxed:
            high_c, low_c = np.maximum(high_c, usual_c[1:]), np.minimum(low_c, usual_c[1:])
        # The cold that the fleet holds, against never running, is a leaky store.
        least_kwh, most_kwh = (
            (idle_c[1:] - bound_c) * rated_kw / -g for bound_c in (high_c, low_c)
        )
        builder = _charging(
            Store(least_kwh, most_kwh, on_ratio[1] * rated_kw, 0.0, retention=a), least * rated_kw
        )
        steps = np.diff(np.eye(hours), axis=0, prepend=np.eye(1, hours) * (not before))
        start = np.eye(hours)[0] * sum(before)
        reach = np.maximum(ramp, np.abs(steps @ usual - start) * ("band" in relaxed))
        builder.require({"load": steps}, (start - reach) * rated_kw, (start + reach) * rated_kw)
        fleet = Fleet(
            builder.build({"load": 1.0}, np.zeros(hours)), np.array(usual) * rated_kw, relaxed
        )
        if fleet.programme.is_feasible():
            break
    return fleet


def vehicle_fleet(cars: VehicleReport, usual_share: Floats) -> Fleet:
    """Eqs. 1-8. The fleet ends the day with what it had when the run began, if it can.

    Ignoring prices, it draws `usual_share` of a day's energy in each hour.
    """
    efficiency, charge_kw = float(cars.efficiency.mean()), float(cars.charge_kw.sum())
    idle_kwh = cars.stored_kwh.sum() - cars.trips_kwh.sum(axis=0).cumsum()
    most_kwh, least_kwh = (
        (cars.most_kwh.sum() - idle_kwh).clip(min=0),
        cars.least_kwh.sum() - idle_kwh,
    )
    least_kwh[-1] = max(
        least_kwh[-1], min(cars.initial_kwh.sum(), cars.most_kwh.sum()) - idle_kwh[-1]
    )
    reachable_kwh = [0.0]
    for top_kwh in most_kwh:
        reachable_kwh.append(min(reachable_kwh[-1] + efficiency * charge_kw, top_kwh))
    relaxed = "least charge" if (least_kwh > np.add(reachable_kwh[1:], _SLACK_KWH)).any() else ""
    store = Store(np.minimum(least_kwh, reachable_kwh[1:]), most_kwh, charge_kw, 0.0, efficiency)
    programme = _charging(store, np.zeros(idle_kwh.size)).build(
        {"load": 1.0}, np.zeros(idle_kwh.size)
    )
    return Fleet(
        programme, np.minimum(usual_share * cars.daily_kwh.sum() / efficiency, charge_kw), relaxed
    )


def _charging(store: Store, least_kw: Floats) -> Builder:
    builder = Builder(least_kw.size, 1.0)
    builder.add("load", store.charge_kw, least_kw=least_kw)
    _, charging, _ = store.response(least_kw.size, 1.0)
    builder.require({"load": charging}, store.least_kwh - _SLACK_KWH, store.most_kwh + _SLACK_KWH)
    return builder
