"""Checks of the recorded flows against pandapower, for any market."""

import numpy as np
import pandas as pd

from gridbazaar.analysis.audit.findings import Findings
from gridbazaar.analysis.audit.referee import Referee
from gridbazaar.analysis.audit.stretch import Stretch


def check_flows(stretch: Stretch, referee: Referee, findings: Findings) -> None:
    net = referee.net
    for feeder in stretch["feeder"].itertuples():
        round_, here = feeder.round, pd.DataFrame({"round": [feeder.round]})
        buses, lines, transformers = (
            stretch[name][stretch[name]["round"] == round_]
            for name in ("buses", "lines", "transformers")
        )
        if not feeder.solved:
            marked = round_ in stretch.rounds_with("power_flow_failed") and buses.vm_pu.isna().all()
            findings.check("Unsolved rounds are marked", here, not marked, 0)
            continue
        solved = referee.solve(buses.bus, buses.p_mw, buses.q_mvar, lines)
        findings.check("Pandapower solves the round", here, not solved, 0)
        if not solved:
            continue
        error_pu = buses.vm_pu.to_numpy() - net.res_bus.vm_pu[buses.bus].to_numpy()
        findings.check("Voltages match pandapower", buses[["round", "bus"]], error_pu, 1e-4, "pu")
        for recorded, results, key in (
            (lines, net.res_line, "line"),
            (transformers, net.res_trafo, "transformer"),
        ):
            loading = results.loading_percent[recorded[key]].fillna(0).to_numpy()
            error = recorded.loading_percent.to_numpy() - loading
            findings.check("Loadings match pandapower", recorded[["round", key]], error, 0.05, "%")
        branch_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
        loss_mw = referee.import_mw - buses.p_mw.sum()
        errors_mw = np.array(
            [
                lines.loss_mw.sum(skipna=False)
                + transformers.loss_mw.sum(skipna=False)
                - branch_mw,
                feeder.loss_mw - loss_mw,
                feeder.import_mw - referee.import_mw,
            ]
        )
        error_percent = 100 * np.abs(errors_mw).max() / max(abs(loss_mw), 1e-4)
        findings.check(
            "Losses and import match pandapower", here, error_percent, 0.1, "% of losses"
        )
        if round_ not in stretch.rounds_with("limit_exceeded"):
            check_within_limits(
                "No limit is exceeded unreported", round_, referee.limits(), findings
            )


def check_within_limits(name: str, round_: int, limits: pd.DataFrame, findings: Findings) -> None:
    where = limits.index.to_frame(index=False).assign(round=round_)
    percent = 100 * limits.excess.clip(lower=0) / limits.bound.abs().clip(lower=0.01)
    findings.check(name, where, percent, 0.5, "%")
