import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gridbazaar
from gridbazaar.agents.hvac import five_block
from gridbazaar.environment.devices.buildings import Rooms, power_to_reach_kw, temperature_after_c


def random_rooms(count=20):
    rng = np.random.default_rng(0)
    rooms = Rooms(*rng.uniform([0.03, 0.15, 2.2], [0.09, 0.8, 3.2], (count, 3)).T)
    return rooms, rng.uniform(20, 30, count), rng.uniform(0, 3, count)


def test_a_step_equals_numerical_integration():
    rooms, start_c, power_kw = random_rooms()

    def slope(_, indoor_c):
        gain_kw = rooms.conductance_kw_per_c * (34 - indoor_c) - rooms.cop * power_kw
        return gain_kw / rooms.capacity_kwh_per_c

    end_c = solve_ivp(slope, (0, 0.25), start_c, rtol=1e-10, atol=1e-10).y[:, -1]
    assert temperature_after_c(rooms, start_c, power_kw, 34, 0.25) == pytest.approx(end_c)
    assert power_to_reach_kw(rooms, start_c, end_c, 34, 0.25) == pytest.approx(power_kw, abs=1e-7)


def test_equation_21_by_hand():
    room = Rooms(np.array([0.05]), np.array([0.5]), np.array([2.5]))
    power_kw = five_block.linear_power_to_reach_kw(
        room, np.array([26.0]), np.array([22.0]), 34, 0.25
    )
    assert power_kw == pytest.approx((0.5 * (34 - 24) + 0.05 * 4 / 0.25) / 2.5)


@pytest.mark.parametrize(
    ("newest_first", "expected"),
    [
        ([60, 40, 30, 30], [60, 40, 35, 30]),
        ([40, 70, 60, 30], [50, 40, 32, 24]),
        ([-10, 0, 10, 20], [5, -10, -11, -12]),
        ([0.1, 0.1, 0.1, np.nan], [0.1, 0.1, 0.1, 0.1]),
        ([1000, 1000, 1000, 1000], [990, 990, 990, 990]),
    ],
)
def test_block_prices_by_hand(newest_first, expected):
    prices = five_block.block_prices_per_mwh(np.array([newest_first], dtype=float), 0.8, 1000)
    assert np.ravel(prices) == pytest.approx([1000, *expected])


def test_bid_curves_fall_at_any_prices():
    history = np.random.default_rng(1).normal(0, 50, (5000, 4))
    assert (np.diff(five_block.block_prices_per_mwh(history, 0.8, 3000), axis=0) <= 0).all()


def test_blocks_reach_the_top_of_the_band_the_setpoint_and_the_bottom(small_run):
    rooms = small_run.table("history_hvac", where={"round": 2}).set_index("agent_id")
    rooms = rooms.join(small_run.table("parameters_hvac").set_index("agent_id"))
    bids = small_run.table("bids", where={"round": 3}).query("agent_id in @rooms.index")
    drawn_kw = bids.pivot(index="agent_id", columns="block", values="quantity_kw").cumsum(axis=1)
    rooms = rooms.loc[drawn_kw.index]
    physics = Rooms(rooms.capacity_kwh_per_c, rooms.conductance_kw_per_c, rooms.cop)
    for block, target in ((1, "max_c"), (3, "setpoint_c"), (5, "min_c")):
        free = drawn_kw[block].between(1e-9, rooms.rated_kw - 1e-9)
        end_c = temperature_after_c(physics, rooms.indoor_c, drawn_kw[block], 34, 0.25)
        assert free.sum() > 100
        assert end_c[free].values == pytest.approx(rooms[target][free].values)
    assert (drawn_kw[5] <= rooms.rated_kw + 1e-12).all()


def test_every_drawn_unit_is_in_range_and_holds_its_setpoint_on_the_design_day(small):
    units = gridbazaar.build(small, {"agents.hvac.count_per_bus": 1000}).table("parameters_hvac")
    assert units.rated_kw.between(1.5, 3).all()
    assert units.conductance_kw_per_c.between(0.15, 0.75 + 2 * 300 / 3600).all()
    need_kw = units.conductance_kw_per_c * (35 - units.setpoint_c) / units.cop
    assert (need_kw <= units.rated_kw + 1e-9).all()


def test_participation_changes_only_who_bids_and_bidders_stay_bidders(small):
    earlier = None
    for share in (0, 0.25, 0.5, 1):
        model = gridbazaar.build(small, {"agents.hvac.participation": share})
        model.step()
        units = model.table("parameters_hvac").assign(on=model.table("history_hvac").on)
        assert units.participates.sum() == 300 * share
        bidders = set(model.table("bids").agent_id) - {"dso", "diesel-0"}
        assert bidders == set(units.agent_id[units.participates & units.on])
        if earlier is not None:
            assert units.drop(columns="participates").equals(earlier.drop(columns="participates"))
            assert units.participates[earlier.participates].all()
        earlier = units


def test_under_equation_21_the_unit_still_brings_a_hot_room_into_its_band(small):
    model = gridbazaar.build(
        small, {"agents.hvac.capacity_model": "linear", "agents.hvac.occupancy": 1}
    )
    unit = next(agent for agent in model.agents if agent.agent_id == "hvac-0")
    unit.indoor_c, unit.rated_kw = 34.0, 9.0
    model.step()
    assert unit.power_kw > unit.awarded_kw
    assert unit.indoor_c == pytest.approx(unit.max_c)
    assert unit.compressor_hz == pytest.approx(100 * (unit.power_kw - 0.0075) / (9 - 0.0075))
