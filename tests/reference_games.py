"""The bilevel game of a day-ahead scenario, for tests and benchmarks."""

from unittest import mock

import gridbazaar
from gridbazaar.markets.dayahead.schedules import price_taking_mw


def game_of(overrides):
    with mock.patch(
        "gridbazaar.markets.dayahead.cartel.price_taking_mw", wraps=price_taking_mw
    ) as spy:
        gridbazaar.build(
            "dayahead", overrides | {"markets.dayahead.behaviour": "price_taker"}
        ).step()
    return spy.call_args.args[0]
