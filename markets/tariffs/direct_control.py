"""A dynamic tariff, under which the DSO dims devices when it foresees that a limit would break."""

from typing import Literal

import numpy as np
from pydantic import Field

from gridbazaar.environment.arrays import Bools, Floats, Ints, sum_by
from gridbazaar.environment.grid.powerflow import Flow, PowerFlowError, solve_flow
from gridbazaar.environment.grid.sensitivity import Sensitivity
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.tables import AGENT
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.clearing import Clearing
from gridbazaar.markets.lem.meters import ahead_kw
from gridbazaar.markets.lem.terms import Terms
from gridbazaar.markets.roles import Operator
from gridbazaar.markets.tariffs.protocol import Dynamic, DynamicKeys

DIMMINGS = Table(
    "dimmings",
    "Each time that the DSO held a device under what it had bought, under `direct_control`",
    (
        ROUND,
        AGENT,
        Column("wanted_kw", "float", "What it would have drawn at the posted price"),
        Column("allowed_kw", "float", "What it was held to"),
    ),
)

_BEHIND = 0.25  # a bus is behind a limit if its effect on it is this share of the greatest
_STEP_KW = 0.01


class DirectControlSettings(DynamicKeys):
    kind: Literal["direct_control"]
    floor_kw: float = Field(4.2, ge=0)
    """No device is dimmed below this, as under Germany's §14a."""


class DirectControl(Dynamic):
    """The DSO takes the worst limit first, and holds all devices behind it to the highest common
    ceiling that keeps that limit. Any device that bids can be dimmed."""

    settings_class, tables = DirectControlSettings, (*Dynamic.tables, DIMMINGS)
    settings: DirectControlSettings

    def terms_ahead(self, rounds: Ints) -> Terms:
        return super().terms_ahead(rounds)._replace(scarce=True)

    def rule(self, book: Book, dso: Operator) -> Clearing:
        usual, floor_kw, orders = super().rule(book, dso), self.settings.floor_kw, self._desk.orders
        bought_kw = usual.cleared_kw * (~book.sells & orders.of_devices)
        wanted_kw = sum_by(orders.owner, bought_kw, self.model.agent_buses.size)
        if wanted_kw.max(initial=0.0) <= floor_kw:
            return usual
        dearer_kw = ahead_kw(orders.owner, book.price_per_mwh, bought_kw)

        def cleared(ceiling_kw: Floats) -> Clearing:
            kept_kw = np.clip(ceiling_kw[orders.owner] - dearer_kw, 0.0, bought_kw)
            return self.clearing(book, dso, usual.cleared_kw - bought_kw + kept_kw)

        allowed_kw, done = wanted_kw.copy(), np.zeros(0, dtype=np.int64)
        while worst := self._worst(self._flow(cleared(allowed_kw)), done):
            rows, behind = worst
            done = np.append(done, rows)
            low_kw, high_kw = floor_kw, allowed_kw[behind].max(initial=floor_kw)
            while high_kw - low_kw > _STEP_KW:
                middle_kw = (low_kw + high_kw) / 2
                flow = self._flow(
                    cleared(np.minimum(allowed_kw, np.where(behind, middle_kw, np.inf)))
                )
                if flow and (self.model.environment.limits.excess(flow)[rows] <= 0).all():
                    low_kw = middle_kw
                else:
                    high_kw = middle_kw
            allowed_kw[behind] = np.minimum(allowed_kw[behind], low_kw)
            if allowed_kw.max() <= floor_kw:
                break
        if not (dimmed := np.flatnonzero(allowed_kw < wanted_kw)).size:
            return usual
        self.model.journal.add(
            DIMMINGS, agent_id=dimmed, wanted_kw=wanted_kw[dimmed], allowed_kw=allowed_kw[dimmed]
        )
        return cleared(allowed_kw)

    def _flow(self, clearing: Clearing) -> Flow | None:
        grid = self.model.environment.grid
        try:
            return solve_flow(grid, grid.by_node(clearing.load_mva))
        except PowerFlowError:
            return None

    def _worst(self, flow: Flow | None, done: Ints) -> tuple[Ints, Bools] | None:
        """The limit, not yet `done`, that is broken by the most MW, and who is behind it.

        If the load has no power flow, it names no limit and every agent. All are then dimmed until
        there is a flow, in which the limits can be judged.
        """
        limits, buses = self.model.environment.limits, self.model.agent_buses
        if flow is None:
            return np.zeros(0, dtype=np.int64), np.ones(buses.size, dtype=bool)
        excess_mw = limits.excess(flow) * limits.mw_per_unit
        excess_mw[done] = 0
        if excess_mw.max(initial=0.0) <= _STEP_KW / 1000:
            return None
        rows, grid = np.array([excess_mw.argmax()]), limits.grid
        effect = grid.at_buses(limits.gradients(flow, Sensitivity(flow), rows)[:, 1]).real
        return rows, (effect > _BEHIND * np.abs(effect).max())[grid.positions(buses)]
