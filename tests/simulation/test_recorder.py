"""A model that is stepped by hand, and grows as it goes."""

import copy
import json

import numpy as np
import pytest
from checks import assert_sound, files_of

import gridbazaar
from gridbazaar import InputError
from gridbazaar.analysis.export import export
from gridbazaar.analysis.run import finished_run
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.tables import AGENT, AGENTS
from gridbazaar.simulation.store import recorder
from gridbazaar.simulation.store.recorder import Recorder

VISITS = Table("visits", "", (ROUND, AGENT))
WIDER = Table("visits", "", (Column("word", "text", ""), Column("times", "int", "")))


@pytest.fixture(autouse=True)
def short_parts(monkeypatch):
    monkeypatch.setattr(recorder, "_PART_ROUNDS", 2)


def by_hand(scenario, out, rounds, before_round=lambda model: None):
    model = gridbazaar.build(scenario)
    keeper = Recorder.open(model, out)
    for _ in range(rounds):
        before_round(model)
        model.step()
        keeper.add_round(model.latest_rows)
    return keeper


def grow(model):
    """A guest joins in round 2 with a table of its own, which gains columns in round 4."""
    journal, ids = model.journal, model.agent_ids
    journal.round = model.round
    if model.round == 2:
        ids.append("guest")
        journal.declare(VISITS)
        journal.add(AGENTS, agent_id=len(ids) - 1, kind="guest", population="guests", bus=1)
    if model.round == 5:
        journal.declare(WIDER)
    if model.round >= 2:
        more = {"word": "hello", "times": 3} if model.round == 5 else {}
        journal.add(VISITS, agent_id=np.array([len(ids) - 1]), **more)


def test_a_run_finished_early_is_sound_and_resumes(small, small_run, tmp_path):
    run = finished_run(by_hand(small, tmp_path, 3).finish())
    assert (run.manifest["status"], run.summary["rounds"]) == ("stopped", 3)
    assert_sound(run)
    assert gridbazaar.resume(tmp_path).summary == small_run.summary


def test_agents_tables_and_columns_can_be_added_as_it_goes(small, tmp_path):
    run = finished_run(by_hand(small, tmp_path / "run", 6, grow).finish())
    visits = run.table("visits")
    assert visits.agent_id.tolist() == ["guest"] * 4
    assert visits.word.tolist() == [None, None, None, "hello"]
    assert visits.times.fillna(-1).tolist() == [-1, -1, -1, 3]
    assert list(run.table("visits", where={"round": 0})) == list(visits)
    assert run.table("agents").agent_id.iloc[-1] == "guest"
    (written,) = export(run, tmp_path / "csv", ["visits"])
    assert written.read_text().splitlines()[1::3] == ['2,"guest",,', '5,"guest","hello",3']


@pytest.mark.parametrize(("part_rounds", "done"), [(2, 2), (4, 0)])
def test_an_agent_who_joined_in_an_uncounted_part_is_not_shown(
    small, tmp_path, monkeypatch, part_rounds, done
):
    monkeypatch.setattr(recorder, "_PART_ROUNDS", part_rounds)
    run = finished_run(by_hand(small, tmp_path, 4, grow).finish())
    (tmp_path / "manifest.json").write_text(json.dumps(run.manifest | {"rounds_done": done}))
    assert gridbazaar.open_run(tmp_path).table("agents").equals(run.table("agents")[:-1])


def test_a_run_that_was_changed_by_hand_is_refused_and_left_whole(small, tmp_path):
    by_hand(small, tmp_path, 4, grow).finish()
    before = files_of(tmp_path)
    with pytest.raises(InputError, match=r"round 2 does not come out .* changed by hand"):
        gridbazaar.resume(tmp_path)
    assert files_of(tmp_path) == before


def test_a_copy_writes_nothing_and_a_finished_run_takes_no_more(small, tmp_path):
    keeper = by_hand(small, tmp_path, 1)
    assert copy.deepcopy(keeper) is None
    assert keeper.finish() == keeper.finish() == tmp_path
    with pytest.raises(InputError, match="is finished"):
        keeper.add_round({})
