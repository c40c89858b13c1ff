import pandapower as pp
import pandas as pd
import pytest
from checks import assert_sound, failures
from feeders import network

from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.markets.dlmp import routes


def details(run, kind):
    return run.table("events", where={"kind": kind}).detail.tolist()


def test_shed_load_is_laid_to_its_limit(simulate):
    run = simulate(time__rounds=1, grid__line_limits_a={"65-66": 5})
    (detail,) = details(run, "load_shed")
    assert "for the limit of 100 % on line 65 (buses 65-66)" in detail


def test_limits_that_cannot_be_kept_are_told_and_only_then_pass_the_audit(simulate):
    run = simulate(time__rounds=2, grid__substation_vm_pu=1.08, grid__max_vm_pu=1.05)
    assert run.table("prices").cleared.all()
    assert [
        "against a limit of 1.05, off by 0.0" in each for each in details(run, "limit_relaxed")
    ] == [True] * 2
    assert_sound(run)
    for part in (run.path / "events").glob("*.parquet"):
        pd.read_parquet(part).astype({"kind": str}).replace("limit_relaxed", "notice").to_parquet(
            part
        )
    assert "The plan keeps every limit" in failures(run.path)


def test_the_cone_relaxation_can_be_chosen_and_takes_over_from_a_failure(simulate, monkeypatch):
    def failing(_):
        raise ClearingError("broken for the test")

    exact = simulate(time__rounds=2).table("prices").price_per_mwh.to_numpy()
    monkeypatch.setattr(routes, "_exactly", failing)
    for solver, retries in (("cone", 0), ("exact", 2)):
        run = simulate(time__rounds=2, markets__lem__solver=solver)
        assert run.table("prices").price_per_mwh.to_numpy() == pytest.approx(exact)
        assert len(details(run, "solver_retried")) == retries


def test_the_cone_relaxation_is_refused_on_a_meshed_network(simulate, tmp_path):
    net = network("tpc84")
    net.line["in_service"] = True
    pp.to_json(net, str(tmp_path / "meshed.json"))
    with pytest.raises(InputError, match=r"markets\.lem.*solver.*needs a radial network"):
        simulate(grid__source=tmp_path / "meshed.json", markets__lem__solver="cone")
