import numpy as np
import pandas as pd
import pytest

from gridbazaar import InputError
from gridbazaar.analysis import dynamics

SPIKY = pd.Series([40.0, 42, 38, 200, 300, 41, 39, 40, 120, 40])


def test_volatility_of_a_square_wave():
    measured = dynamics.volatility(pd.DataFrame({"wave": [10, 30] * 4, "flat": 5}))
    assert measured.values.tolist() == [[20, 10, 20, 20], [5, 0, 0, 0]]


def test_spikes_are_unbroken_stretches():
    found = dynamics.spikes(SPIKY)[["first_round", "last_round", "rounds", "peak_per_mwh"]]
    assert found.values.tolist() == [[3, 4, 2, 300], [8, 8, 1, 120]]
    assert dynamics.spikes(SPIKY, above_per_mwh=250).first_round.tolist() == [4]
    assert dynamics.spikes(pd.Series([0.0] * 5)).empty


def test_the_duration_curve_falls():
    curve = dynamics.duration_curve(pd.Series([2, -1, 9, 4]))[0]
    assert curve.to_dict() == {25: 9, 50: 4, 75: 2, 100: -1}


def test_autocorrelation_of_an_alternating_series():
    measured = dynamics.autocorrelation(pd.DataFrame({"a": [1, 3] * 5, "flat": 0.1}), 2)
    assert measured.a.tolist() == pytest.approx([1, -0.9, 0.8])
    assert measured.flat.isna().all()


@pytest.mark.parametrize("period", [2, 3, 5.5, 12])
def test_oscillation_finds_a_wave_on_a_noisy_slope(period):
    rounds, noise = np.arange(96), np.random.default_rng(0).normal(0, 0.5, 96)
    prices = pd.Series(50 + 0.3 * rounds + 7 * np.cos(2 * np.pi * rounds / period) + noise)
    found = dynamics.oscillation(prices).iloc[0]
    assert found.tolist() == pytest.approx([period, 7, 1], rel=0.03)


def test_noise_and_a_constant_have_no_clear_cycle():
    noise = np.random.default_rng(0).normal(size=200)
    found = dynamics.oscillation(pd.DataFrame({"noise": noise, "flat": 3.3}))
    assert found.share.noise < 0.1
    assert found.amplitude.flat == 0


def test_spreads_by_hand():
    prices = pd.DataFrame({5: [30, 60], 9: [34, 50]})
    assert dynamics.wholesale_spread(prices, pd.Series([30, 40])).values.tolist() == [
        [10, 0, 20],
        [7, 4, 10],
    ]
    assert dynamics.bus_spread(prices).values.tolist() == [[4, 9, 5], [10, 5, 9]]


def test_synchronisation_in_lockstep_in_turns_and_at_random():
    def measured(table):
        return dynamics.synchronisation(pd.DataFrame(table)).iloc[0].tolist()

    assert measured({"a": [0, 1, 0, 1], "b": [0, 3, 0, 3]}) == pytest.approx([1, 1])
    assert measured({"a": [0, 1, 0, 1], "b": [1, 0, 1, 0]}) == pytest.approx([0, 0.5])
    assert measured(np.random.default_rng(0).random((4000, 20)))[0] == pytest.approx(0.05, rel=0.1)


def test_rebound_against_the_rounds_before_and_against_a_baseline():
    load_kw, found = (
        pd.Series([10.0, 10, 10, 4, 6, 18, 12, 10, 10, 10]),
        dynamics.spikes(SPIKY, 150),
    )
    assert dynamics.rebound(load_kw, found, 2).iloc[0, -3:].tolist() == [-5, 5, 8]
    assert dynamics.rebound(load_kw, found, 2, pd.Series([11] * 10)).iloc[0, -3:].tolist() == [
        -6,
        4,
        7,
    ]


def test_concentration_counts_only_sellers():
    ledger = pd.DataFrame(
        {"market": "m", "round": 0, "agent_id": list("abcd"), "energy_kwh": [-5, -3, -2, 10]}
    )
    assert dynamics.concentration(ledger).values.tolist() == [[3800, 50, 3]]


def test_markup_is_weighted_by_what_was_sold():
    place = {"round": 0, "market": "m", "bus": 1}
    blocks = {
        "side": ["sell"] * 3 + ["buy"],
        "price_per_mwh": [20, 60, 200, 90],
        "cleared_kw": [3, 1, 0, 4],
    }
    bids = pd.DataFrame({**place, "agent_id": "g", **blocks})
    measured = dynamics.markup(bids, pd.DataFrame([place | {"price_per_mwh": 60}]))
    assert measured.values.tolist() == [[60, 30, 30, 0.5]]


def test_convergence_of_a_residual_that_halves():
    passes = {"iteration": range(4), "residual": [8, 4, 2, 1], "price_per_mwh": [1, 2, 3, 4]}
    measured = dynamics.convergence(pd.DataFrame({"market": "m", "round": 0, **passes}))
    assert measured.iloc[0].tolist() == pytest.approx([4, 8, 1, 4, 0.5])


def test_a_dearer_wholesale_price_costs_fixed_loads_their_energy_times_the_rise(simulate, small):
    small |= {"grid": {"source": "ieee33", "load_scale": 0.1}, "agents": {}}
    dear, cheap = (simulate(small, prices__source=price) for price in (60.0, 50.0))
    by_population = dynamics.gains(dear, cheap)
    assert by_population.gain["load"] == pytest.approx(-10 * 0.3715 * 1.5, rel=0.01)  # and losses
    assert by_population.gain.sum() == pytest.approx(0, abs=1e-9)
    by_agent = dynamics.gains(dear, cheap, by="agent_id").gain
    assert by_agent.filter(like="load").sum() == pytest.approx(by_population.gain["load"])
    with pytest.raises(InputError, match="differ in length"):
        dynamics.gains(dear, simulate(small, time__rounds=1))


def test_the_wide_tables_hold_the_runs_values(small_run):
    at_66 = small_run.table("prices", where={"bus": 66}).price_per_mwh
    assert dynamics.price_table(small_run)[66].tolist() == at_66.tolist()
    drawn_kw = small_run.history("hvac-7").power_kw
    assert dynamics.power_table(small_run, "hvac")["hvac-7"].tolist() == drawn_kw.tolist()
