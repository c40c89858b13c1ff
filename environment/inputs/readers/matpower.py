"""MATPOWER case files."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc
from scipy.io import loadmat

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.text import read_text

_PD, _QD, _BASE_KV = 2, 3, 9
_BR_R, _BR_X, _BR_B, _TAP, _SHIFT, _BR_STATUS = 2, 3, 4, 8, 9, 10

# MATPOWER's distribution cases are written in ohms and kW, and end in these statements.
_FROM_OHMS = "mpc.branch(:,[BR_RBR_X])=mpc.branch(:,[BR_RBR_X])/(Vbase^2/Sbase)"
_FROM_KW = "mpc.bus(:,[PDQD])=mpc.bus(:,[PDQD])/1e3"
_POWER_FACTOR = re.compile(r"pf=(0?\.\d+|1(\.0*)?)")
_Q_FROM_KVA = "mpc.bus(:,QD)=mpc.bus(:,PD)*sin(acos(pf))"
_P_FROM_KVA = "mpc.bus(:,PD)=mpc.bus(:,PD)*pf"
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
    branch = _with_transformers(tables["branch"], dict(tables["bus"][:, [0, _BASE_KV]]))
    base_mva = float(np.squeeze(case["baseMVA"]))
    net = from_ppc({"version": "2", "baseMVA": base_mva, **tables, "branch": branch}, f_hz=50)
    if len(net.impedance):  # pandapower forgets the status of these
        found = net._from_ppc_lookups["branch"].element_type == "impedance"
        net.impedance["in_service"] = branch[found, _BR_STATUS] > 0
    return net


def _with_transformers(branch: Floats, base_kv: dict[float, float]) -> Floats:
    """The same branches, written so that pandapower's converter gets its transformers right.

    It puts every tap on the high side, and gives no rating to a branch with no tap.
    """
    if strangers := set(branch[:, :2].ravel()) - base_kv.keys():
        raise InputError(f"has a branch to bus {min(strangers):g}, which mpc.bus does not list.")
    branch = branch.copy()
    from_kv, to_kv = (np.array([base_kv[bus] for bus in branch[:, end]]) for end in (0, 1))
    ratio = np.where(branch[:, _TAP] == 0, 1.0, branch[:, _TAP])
    turned = from_kv < to_kv
    branch[turned, :2] = branch[turned, 1::-1]
    branch[turned, _BR_R : _BR_X + 1] *= ratio[turned, None] ** 2
    branch[turned, _BR_B] /= ratio[turned] ** 2
    branch[turned, _SHIFT] *= -1
    branch[turned, _TAP] = 1 / ratio[turned]
    untapped = (from_kv != to_kv) & (ratio == 1) & (branch[:, _BR_B] == 0)
    branch[untapped, _TAP] = np.nextafter(1.0, 2.0)
    return branch


def _number(text: str) -> float:
    """It may be a product or a quotient of numbers and their roots, such as 12/sqrt(3)."""
    value, parts = 1.0, re.split(r"([*/])", f"*{text}")
    for operator, factor in zip(parts[1::2], parts[2::2], strict=True):
        root = re.fullmatch(r"sqrt\((.*)\)", factor)
        number = math.sqrt(float(root[1])) if root else float(factor)
        value = value * number if operator == "*" else value / number
    return value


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
                case[name] = np.array([[_number(cell) for cell in row] for row in rows if row])
            except (ValueError, ZeroDivisionError):
                raise InputError(f"mpc.{name} is not a table of plain numbers.") from None
        return ""

    rest = re.sub(r"mpc\.(\w+)\s*=\s*(?:\[([^\]]*)\]|\{[^}]*\}|([\d.][^;\s]*(?=\s*;)))", take, text)
    power_factor = None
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
        elif found := _POWER_FACTOR.fullmatch(packed):
            power_factor = float(found[1])
        elif packed == _Q_FROM_KVA and power_factor:
            case["bus"][:, _QD] = case["bus"][:, _PD] * math.sin(math.acos(power_factor))
        elif packed == _P_FROM_KVA and power_factor:
            case["bus"][:, _PD] *= power_factor
        elif not _HARMLESS.fullmatch(packed):
            raise InputError(
                f"holds code that gridbazaar cannot run: '{statement.strip()[:60]}'. "
                "Load the case in MATPOWER and write it out with savecase."
            )
    return case
