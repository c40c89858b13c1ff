import gc
import json
import shutil
import weakref

import mesa
import pandas as pd
import pytest

import gridbazaar
from gridbazaar import InputError
from gridbazaar.analysis.audit.audit import audit
from gridbazaar.kernel.scheduler import Scheduler
from gridbazaar.simulation.store import recorder

PROMISED = {
    "agents": "agent_id kind population bus",
    "environment": "round time outdoor_c ghi_w_m2 wind_m_s wholesale_per_mwh",
    "buses": "round bus p_mw q_mvar vm_pu",
    "lines": "round line in_service loading_percent loss_mw",
    "prices": "round market bus price_per_mwh energy_per_mwh loss_per_mwh "
    "congestion_per_mwh voltage_per_mwh",
    "bids": "round market agent_id block side quantity_kw price_per_mwh cleared_kw",
    "ledger": "round market agent_id energy_kwh amount",
    "messages": "round market step iteration kind sender recipient status",
    "iterations": "round market iteration residual",
    "events": "round kind detail",
    "history_hvac": "round agent_id power_kw indoor_c min_c max_c on",
}


def test_pandas_reads_every_table_unaided(small_run):
    for name, columns in PROMISED.items():
        table = pd.read_parquet(small_run.path / name)
        assert set(columns.split()) <= set(table), name
        assert table.select_dtypes("category").columns.empty


def test_time_is_the_start_of_the_round_in_the_runs_zone(small_run):
    times = pd.read_parquet(small_run.path / "environment").time
    assert times[1].isoformat() == "2022-07-10T14:15:00-05:00"


def test_the_stored_scenario_runs_again_to_the_same_result(small_run, simulate):
    assert simulate(small_run.path / "scenario.toml").summary == small_run.summary


def test_parts_join_up_without_a_gap_or_a_repeat(simulate, small_run, monkeypatch):
    monkeypatch.setattr(recorder, "_PART_ROUNDS", 4)
    run = simulate()
    assert len(list((run.path / "bids").iterdir())) == 2
    for name in run.tables:
        assert run.table(name).equals(small_run.table(name)), name
    assert audit(run).passed


def test_thinning_changes_no_figure_of_the_summary(simulate, small_run):
    run = simulate(record={"every_rounds": 4, "skip": ["messages"]})
    assert run.summary == small_run.summary
    assert run.table("messages").empty
    assert run.history("hvac-0")["round"].tolist() == [0, 4]
    assert audit(run).passed


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt, "stopped"), (KeyError, "failed")]
)
def test_a_run_that_is_cut_short_keeps_its_finished_rounds(
    small, tmp_path, monkeypatch, error, status
):
    real = Scheduler.run_round

    def breaks_in_round_3(self, round_):
        real(self, round_)
        if round_ == 3:
            raise error

    monkeypatch.setattr(Scheduler, "run_round", breaks_in_round_3)
    with pytest.raises(error):
        gridbazaar.run(small, tmp_path)
    run = gridbazaar.open_run(tmp_path)
    assert (run.manifest["status"], run.summary["rounds"]) == (status, 3)
    assert audit(run).passed


def test_a_write_that_fails_halfway_leaves_a_run_that_opens(small, tmp_path, monkeypatch):
    real = recorder.pq.write_table

    def disk_fills(table, path, **options):
        if path.parent.name == "ledger" and "0000002" in path.name:
            raise OSError(28, "No space left on device")
        real(table, path, **options)

    monkeypatch.setattr(recorder, "_PART_ROUNDS", 2)
    monkeypatch.setattr(recorder.pq, "write_table", disk_fills)
    with pytest.raises(OSError, match="No space"):
        gridbazaar.run(small, tmp_path)
    run = gridbazaar.open_run(tmp_path)
    assert run.manifest["status"] == "failed"
    assert run.table("bids")["round"].max() == 1
    assert audit(run).passed


def test_a_folder_that_holds_anything_is_left_alone(small, tmp_path):
    (tmp_path / ".notes").write_text("mine")
    with pytest.raises(InputError, match="already holds something"):
        gridbazaar.run(small, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [".notes"]


def test_a_newer_format_is_refused(small_run, tmp_path):
    shutil.copytree(small_run.path, tmp_path / "run")
    (tmp_path / "run/manifest.json").write_text(
        json.dumps(small_run.manifest | {"format_version": 99})
    )
    with pytest.raises(InputError, match="Upgrade gridbazaar"):
        gridbazaar.open_run(tmp_path / "run")


def test_mesas_own_tools_work_on_the_model(small, small_run):
    model = gridbazaar.build(small)
    units = model.agents.select(lambda agent: agent.kind == "hvac")
    collector = mesa.DataCollector(
        agenttype_reporters={type(next(iter(units))): {"indoor_c": "indoor_c"}}
    )
    while model.running:
        model.step()
        collector.collect(model)
    collected = collector.get_agenttype_vars_dataframe(type(next(iter(units)))).indoor_c
    assert isinstance(model, mesa.Model)
    assert collected.tolist() == small_run.table("history_hvac").indoor_c.tolist()
    assert -units.agg("balance", sum) == pytest.approx(small_run.summary["hvac_cost"])


def test_a_model_is_freed(small):
    model = weakref.ref(gridbazaar.build(small))
    gc.collect()
    assert model() is None
