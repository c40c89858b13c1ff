"""MATPOWER case files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc
from scipy.io import loadmat

from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.text import read_text

_PD, _QD, _BASE_KV, _BR_R, _BR_X = 2, 3, 9, 2, 3

# MATPOWER's distribution cases are written in ohms and kW, and end in these statements.
_FROM_OHMS = "mpc.branch(:,[BR_RBR_X])=mpc.branch(:,[BR_RBR_X])/(Vbase^2/Sbase)"
_FROM_KW = "mpc.bus(:,[PDQD])=mpc.bus(:,[PDQD])/1e3"
_HARMLESS = re.compile(
    r"function.*|end|return|define_constants|\[[\w,]*\]=idx_\w+|mpc\.version=.*"
    r"|Vbase=mpc\.bus\(1,BASE_KV\)\*1e3|Sbase=mpc\.baseMVA\*1e6|"
)


def read_case(path: Path) -> pp.pandapowerNet:
    """Buses keep their MATPOWER numbers."""
    case = _from_binary(path) if path.suffix.lower() == ".mat" else _from_script(read_text(path))
    if missing := {"baseMVA", "bus", "gen", "branch"} - case.keys():
        raise InputError(f"has no mpc.{min(missing)}. Give a MATPOWER case of version 2.")
    if np.size(case.get("dcline", ())):
        raise InputError("has DC lines, which gridbazaar does not model. Remove them.")
    tables = {name: np.atleast_2d(case[name]).astype(float) for name in ("bus", "gen", "branch")}
    if (tables["bus"][:, _BASE_KV] <= 0).any():
        raise InputError("has a bus with no baseKV. Give each its voltage.")
    return from_ppc(
        {"version": "2", "baseMVA": float(np.squeeze(case["baseMVA"])), **tables}, f_hz=50
    )


def _from_binary(path: Path) -> dict[str, Any]:
    content = loadmat(path, simplify_cells=True)
    return dict(next((v for v in content.values() if isinstance(v, dict) and "bus" in v), content))


def _from_script(text: str) -> dict[str, Any]:
    """It is not run, so a statement that could change the data is refused."""
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text))
    case: dict[str, Any] = {}

    def take(found: re.Match[str]) -> str:
        name, body = found[1], found[2] or found[3]
        if name in ("baseMVA", "bus", "gen", "branch", "dcline"):
            rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", body or "")]
            try:
                case[name] = np.array([row for row in rows if row], dtype=float)
            except ValueError:
                raise InputError(f"mpc.{name} is not a table of plain numbers.") from None
        return ""

    rest = re.sub(r"mpc\.(\w+)\s*=\s*(?:\[([^\]]*)\]|\{[^}]*\}|([\d.]+(?=\s*;)))", take, text)
    for statement in re.split(r"[;\n]", rest):
        packed = (
            re.sub(r"\s", "", statement).replace("PD,QD", "PDQD").replace("BR_R,BR_X", "BR_RBR_X")
        )
        if packed == _FROM_OHMS:
            case["branch"][:, [_BR_R, _BR_X]] /= (
                case["bus"][0, _BASE_KV] ** 2 / case["baseMVA"].item()
            )
        elif packed == _FROM_KW:
            case["bus"][:, [_PD, _QD]] /= 1000
        elif not _HARMLESS.fullmatch(packed):
            raise InputError(
                f"holds code that gridbazaar cannot run: '{statement.strip()[:60]}'. "
                "Load the case in MATPOWER and write it out with savecase."
            )
    return case
