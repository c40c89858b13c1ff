import pandas as pd
import pytest
from brief import BRIEF
from checks import assert_sound

from gridbazaar import InputError

HOUSES = """agent_id,bus,rated_kw,cop,conductance_kw_per_c,participates
school,66,4.5,3.1,0.41,true
flat,9,2,2.4,0.2,false
"""


@pytest.fixture
def listed(simulate, tmp_path):
    def run(text):
        (tmp_path / "houses.csv").write_text(text)
        return simulate(
            agents__hvac={"kind": "hvac", "file": tmp_path / "houses.csv", "ventilation_per_h": 0}
        )

    return run


@pytest.mark.parametrize("text", [HOUSES, HOUSES.replace(",", ";").replace(".", ",")])
def test_measured_buildings_are_used_as_they_are(listed, text):
    run = listed(text)
    assert_sound(run)
    units = run.table("parameters_hvac").merge(run.table("agents"))
    assert units[HOUSES.split()[0].split(",")].values.tolist() == [
        ["school", 66, 4.5, 3.1, 0.41, True],
        ["flat", 9, 2.0, 2.4, 0.2, False],
    ]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("rated_kw", "rating_kw", "Did you mean 'rated_kw'"),
        ("4.5", "-4.5", "line 2: rated_kw"),
        ("2.4", "", "line 3 has no cop"),
        ("flat,9", "flat,99", "bus 99 is not in"),
        ("flat", "school", "two agents would be called 'school'"),
        ("flat,9", "Grand total:,", r"line 3 \(Grand total:.*looks like a total"),
        ("false\n", "false\nÖsszesen,75,6.5,5.5,0.61,true", "line 4 .*looks like a total"),
    ],
)
def test_a_faulty_list_is_refused_with_its_cause(listed, old, new, cause):
    with pytest.raises(InputError, match=cause):
        listed(HOUSES.replace(old, new))


@pytest.mark.parametrize(
    ("name", "population", "kind", "bus", "column", "values"),
    [
        ("p2p", "tcl1", "tcl", 11, "rated_kw", [11.0, 12.5, 16.0]),
        ("microgrid", "flexible", "ecc", 19, "cop", [2.0, 2.5, 3.0]),
        ("dayahead", "ev", "ev", [7, 12, 14, 28], "battery_kwh", [40.0, 62.0, 77.0, 50.0]),
    ],
)
def test_other_kinds_come_from_a_table_too(simulate, name, population, kind, bus, column, values):
    table = pd.DataFrame({"bus": bus, column: values})
    overrides = BRIEF[name] | {f"agents.{population}.file": table, "time.rounds": 4}
    run = simulate(name, **overrides)
    assert_sound(run)
    devices = run.table(f"parameters_{kind}").merge(run.table("agents"))
    assert devices[devices.population == population][column].tolist() == values


def test_a_device_whose_one_value_happens_to_be_a_sum_is_kept(listed):
    run = listed("agent_id,bus,rated_kw\nMax,5,2\nTotal Energies,7,2\nshop,9,4\n")
    assert run.table("parameters_hvac").rated_kw.tolist() == [2, 2, 4]
