import pytest
from brief import BRIEF
from checks import assert_sound

ROOMS = {"lem": "hvac", "microgrid": "ecc", "p2p": "tcl", "dayahead": "hvac"}
MORNING = {"time.start": "2022-01-20T06:00:00-05:00", "time.rounds": 8}


@pytest.mark.parametrize(("name", "kind"), ROOMS.items())
def test_every_market_heats_its_rooms_on_a_cold_day(simulate, name, kind):
    sized = {"agents.hvac.design_outdoor_c": 0.0} if name == "lem" else {}
    run = simulate(name, **BRIEF[name], **MORNING, **sized, weather__source=10.0)
    assert_sound(run)
    rooms = run.table(f"history_{kind}")
    assert rooms.heating.all()
    assert rooms.power_kw.sum() > 0
    assert run.summary["too_cold_percent"] < 1
    assert run.summary["failed_rounds"] == 0


@pytest.mark.parametrize("outdoor_c", [9.0, 33.0])
def test_a_steady_room_draws_its_heat_loss_over_its_cop(simulate, small, outdoor_c):
    unit = {"kind": "hvac", "buses": [9], "count_per_bus": 1, "participation": 0.0}
    unit |= {"setpoint_c": 21, "conductance_kw_per_c": 0.3, "ventilation_per_h": 0, "cop": 3}
    unit |= {"occupancy": [1.0] * 24}
    last = (
        simulate(small, weather__source=outdoor_c, agents={"hvac": unit}).history("hvac-0").iloc[-1]
    )
    assert (last.indoor_c, last.power_kw) == pytest.approx((21, 12 * 0.3 / 3))


def test_a_unit_that_only_cools_stays_off_in_the_cold(simulate):
    run = simulate(weather__source=0.0, agents__hvac__mode="cool")
    assert run.table("history_hvac").query("round > 0").power_kw.max() == 0
    assert run.summary["too_cold_percent"] > 90
