import pandas as pd
import pytest
import tomli_w
from homes import street

import gridbazaar
from gridbazaar.analysis.mechanisms import remarks
from gridbazaar.analysis.report.document import figures_in


def test_one_command_compares_mechanisms_in_a_table_and_a_page(command, tmp_path):
    home = {"kind": "home", "buses": [1, 2], "count_per_bus": 2, "battery": {"share": 0.5}}
    scenario = street(tmp_path, [20.0, 300.0, 50.0], home=home)
    (tmp_path / "s.toml").write_text(tomli_w.dumps(scenario))
    out, vary = tmp_path / "study", "markets.main.kind=flat,central"
    code, output = command("sweep", tmp_path / "s.toml", "--vary", vary, "--out", out)
    assert code == 0
    assert all(words in output for words in ("above central", "with a battery", "with no device"))
    assert set(figures_in(out / "report.html")) == {"cost", "day", "loading", "voltage", "bills"}

    flat, central = pd.read_csv(out / "results.csv").to_dict("records")
    gap = (flat["system_cost"] - central["system_cost"]) / abs(central["system_cost"])
    assert (flat["above_central_percent"], central["above_central_percent"]) == pytest.approx(
        (100 * gap, 0)
    )
    run = gridbazaar.open_run(out / flat["folder"])
    owners, ledger = run.table("agents").owner.dropna(), run.table("ledger")
    paid = -ledger[ledger.agent_id.isin(owners)].amount.sum()
    assert flat["mean_bill.battery"] == pytest.approx(paid / 2)
    assert flat["mean_bill.battery"] + flat["mean_bill.none"] == pytest.approx(
        2 * flat["mean_home_bill"]
    )


def test_the_kind_of_a_stored_run_can_be_swept(command, simulate, tmp_path):
    stored = simulate(time__rounds=1, markets__lem={"kind": "lem", "network_charge_per_mwh": 7.0})
    vary = "markets.lem.kind=flat,lem"
    assert (
        command("sweep", stored.path / "scenario.toml", "--vary", vary, "--out", tmp_path)[0] == 0
    )
    flat, lem = map(gridbazaar.open_run, tmp_path / pd.read_csv(tmp_path / "results.csv").folder)
    assert lem.summary == stored.summary
    assert flat.scenario["markets"]["lem"]["network_charge_per_mwh"] == 7.0
    assert flat.table("prices").price_per_mwh.nunique() == 1


@pytest.mark.parametrize(
    ("market", "overrides"),
    [
        ({"kind": "lem", "solver": "cone"}, {"markets.lem.kind": "flat"}),
        ({"kind": "lem"}, {"markets.lem.kind": "flat", "markets.lem.solver": "exact"}),
        ({"kind": "lem"}, {"markets.lem": {"kind": "flat", "solver": "exact"}}),
        ({"kind": "flat", "solver": "exact"}, {"markets.lem.kind": "dynamic"}),
    ],
)
def test_a_key_that_was_chosen_is_not_dropped_when_the_kind_changes(small, market, overrides):
    with pytest.raises(gridbazaar.InputError, match=r"markets\.lem\.solver: unknown key"):
        gridbazaar.build(small | {"markets": {"lem": market}}, overrides)


@pytest.mark.parametrize(("central_cost", "told"), [(-2.0, True), (40.0, False)])
def test_a_percentage_of_a_cost_near_zero_comes_with_a_warning(central_cost, told):
    results = pd.DataFrame(
        {
            "above_central_percent": [100 * (45 - central_cost) / abs(central_cost), 0],
            **dict.fromkeys(("mean_home_bill", "overloaded_rounds", "voltage_violation_rounds"), 0),
        }
    )
    assert any("near zero" in remark for remark in remarks(results)) == told
