import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gridbazaar

EXAMPLE = """
seed = 1
[time]
start = 2022-07-19T00:00:00-05:00
rounds = 4
[grid]
source = "feeder.json"
[prices]
source = "prices.csv"
[load]
source = 1.0
[weather]
source = 32.0
[markets.lem]
kind = "lem"
[agents.hvac]
kind = "hvac"
buses = [5, 17]
count_per_bus = 400
[agents.diesel]
kind = "generator"
buses = [32]
offers = [{ quantity_kw = 660, price_per_mwh = 100 }]
"""
PRICES = "timestamp,price\n2022-07-19T00:00:00-05:00,{}\n2022-07-19T01:00:00-05:00,50\n"


@pytest.fixture
def study(feeder_file):
    (feeder_file.parent / "prices.csv").write_text(PRICES.format(41.5))
    (feeder_file.parent / "study.toml").write_text(EXAMPLE, encoding="utf-16")
    return feeder_file.parent / "study.toml"


def test_a_users_scenario_runs_from_another_folder_and_passes_the_audit(command, study):
    status, output = command("run", study, "--seed", 5, "--no-report")
    (folder,) = Path("runs").glob("study-*")
    assert status == 0
    assert f"Results: {folder}" in output
    manifest = gridbazaar.open_run(folder).manifest
    assert manifest["seed"] == 5
    digest = hashlib.sha256((study.parent / "prices.csv").read_bytes()).hexdigest()
    assert manifest["inputs"]["prices.source"]["sha256"] == digest
    assert command("audit", folder)[0] == 0


def test_a_path_in_set_is_relative_to_the_working_directory(command, study):
    Path("prices.csv").write_text(PRICES.format(77))
    assert "starting at 41.5" in command("check", study)[1]
    assert "starting at 77" in command("check", study, "--set", "prices.source=prices.csv")[1]


def test_init_copies_each_listed_scenario_and_never_overwrites(command):
    for line in command("list")[1].splitlines():
        name = line.split()[0]
        assert command("init", name)[0] == 0
        assert command("check", f"{name}.toml")[0] == 0
    Path("lem.toml").write_text("mine")
    assert command("init", "lem")[0] == 2
    assert Path("lem.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        (
            "agents.hvac.participaton=1",
            "agents.hvac.participaton: unknown key. Did you mean 'participation'?",
        ),
        (
            "agents.hvac.participation=2",
            "agents.hvac.participation: should be less than or equal to 1",
        ),
        ("agents.hvac.participation=true", "agents.hvac.participation: should be a valid number"),
        (
            "agents.hvac.buses=[84]",
            "agents.hvac.buses: bus 84 is not in tpc84, whose buses are 0 to 83.",
        ),
        ("agents.hvac.buses=[3,3]", "list bus 3 only once"),
        ("agents.hvac.cop=[0,2]", "agents.hvac.cop: must be above 0"),
        ("agents.hvac.kind=hvca", "Did you mean 'hvac'?"),
        ("agents.diesel.offers.0.quantity_kw=-1", "agents.diesel.offers.0.quantity_kw"),
        ("agents.diesel.offers.9.quantity_kw=1", "is a list of 4"),
        ("agents.diesel.offers.0.price_per_mwh=9999", "offer beyond the cap"),
        ("time.start=2022-07-19T00:00:00", "time.start: give a date, a time and a UTC offset"),
        ("time.rounds=0", "time.rounds"),
        ("prices.source=nan", "prices.source"),
        ("prices.source=9000", "markets.lem.price_cap_per_mwh: the wholesale price is 9000"),
        ("prices.source=gone.csv", "there is no file"),
        ("prices.timezone=Mars", "prices.timezone"),
        ("grid.min_vm_pu=1.2", "min_vm_pu is above max_vm_pu"),
        ("grid.line_limits_a.3-9=50", "no line joins"),
        ("markets.second.kind=lem", "already billed by markets.lem"),
        ("seed", "write KEY=VALUE"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(command, assignment, message):
    status, output = command("run", "lem", "--set", assignment)
    assert (status, output.count("\n")) == (2, 1)
    assert message in output
    assert not list(Path().iterdir())


@pytest.mark.parametrize("section", ["grid", "weather", "prices"])
@pytest.mark.parametrize("content", [b"", b"{}", b"PK\x03\x04\x00\x00\xff", b"a,b\n1,2\n"])
def test_a_file_of_the_wrong_sort_is_named(command, section, content):
    Path("wrong.dat").write_bytes(content)
    status, output = command("check", "lem", "--set", f"{section}.source=wrong.dat")
    assert status == 2
    assert "wrong.dat" in output


def test_inspect_shows_an_agents_state_bids_messages_and_money(command, small_run):
    status, output = command("inspect", small_run.path, "--agent", "diesel-0", "--round", 1)
    amount = small_run.history("diesel-0").amount[1]
    assert status == 0
    assert all(word in output for word in ("output_kw", "sell", "award", f"{amount:.4g}"))
    assert "2022-07-10 14:15:00-05:00" in command("inspect", small_run.path, "--round", 1)[1]
    assert "hvac-299" in command("inspect", small_run.path)[1]
    assert "indoor_c" in command("inspect", small_run.path, "--agent", "hvac-3")[1]
    assert command("inspect", small_run.path, "--agent", "nobody")[0] == 2
    assert command("inspect", small_run.path, "--round", 6)[0] == 2
    assert command("inspect", "nowhere")[0] == 2


def test_audit_exits_1_on_a_failure(command, small_run):
    shutil.copytree(small_run.path, "run")
    Path("run/summary.json").write_text('{"hvac_cost": 1}')
    status, output = command("audit", "run")
    assert status == 1
    assert "FAIL" in output


def test_list_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "gridbazaar", "list"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "lem" in result.stdout
    assert "numpy" not in result.stderr


def test_a_console_without_a_degree_sign_gets_it_escaped():
    command = [sys.executable, "-m", "gridbazaar", "check", "lem"]
    plain = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert b"\\xb0C" in subprocess.run(command, capture_output=True, env=plain, check=True).stdout


def test_a_report_into_a_missing_folder_is_bad_input(command, small_run):
    status, output = command("report", small_run.path, "--out", "nowhere/report.html")
    assert status == 2
    assert "there is no folder nowhere" in output


def test_check_says_how_it_read_each_file_and_what_is_implausible(command, study):
    Path("p.csv").write_text("End (UTC),ct/kWh\n2022-07-19 06:00,400\n2022-07-19 07:00,500\n")
    Path("w.csv").write_text("time,temp\n2022-07-19T05:00Z,59\n2022-07-19T06:00Z,60\n")
    Path("d.csv").write_text("bus,COP,notes\n5,3,old\n")
    keys = ("prices.source=p.csv", "weather.source=w.csv", "agents.hvac.file=d.csv")
    cap = "markets.lem.price_cap_per_mwh=9000"
    status, output = command("check", study, *(f"--set={key}" for key in (*keys, cap)))
    assert status == 0
    assert "'ct/kWh' in cents per kWh; times from 'End (UTC)' in UTC, as the end of" in output
    assert "outdoor_c from 'temp' with no unit, taken as °C" in output
    assert "Read agents.hvac.file as 1 devices on lines 2 to 2, with bus, cop." in output
    assert "Note: prices.source: its median price of 4500 per MWh is implausibly high" in output
    assert "Note: weather.source: its outdoor_c of 59 to 60 °C is implausible" in output


def test_control_characters_from_a_file_are_spelt_out(command, study):
    name = "a\x1b]0;title\x07\x9b2J\u202e"
    spelt = r"a\x1b]0;title\x07\x9b2J\u202e"
    (study.parent / "prices.csv").write_text(PRICES.format(9).replace("price", name), "utf-8")
    Path("d.csv").write_text(f"agent_id,bus\n{name},5\n", "utf-8")
    assert command("run", study, "--set=agents.hvac.file=d.csv", "--out=r", "--no-report")[0] == 0
    for arguments in (
        ["check", study],
        ["check", study, "--set=prices.column=x"],
        ["inspect", "r"],
    ):
        output = command(*arguments)[1]
        assert spelt in output
        assert output.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("a = " + "{a=" * 150 + "1" + "}" * 150, "nested too deeply"),
        ("a." * 100_000 + "a = 1", "nested too deeply"),
        ("seed = " + "9" * 5000, "not valid TOML"),
        ("time = {rounds = 1000000, step_minutes = 1440}", "must end before 2262"),
    ],
    ids=["lists", "tables", "keys", "digits", "rounds"],
)
def test_an_outsize_scenario_is_refused(command, text, cause):
    Path("big.toml").write_text(f'{text}\n[grid]\nsource = "tpc84"')
    status, output = command("check", "big.toml")
    assert status == 2
    assert cause in output
