import runpy
from pathlib import Path

import numpy as np
import pytest

from gridbazaar.markets.book import Book

EXAMPLE = Path(__file__).parents[2] / "examples/double_auction.py"


@pytest.mark.parametrize(
    ("limit_kw", "most_kw", "price_per_mwh"),
    [
        (0.3, [0.1, 0.2, 5.0], 60),  # the first two fit exactly, though 0.1 + 0.2 > 0.3
        (0.0, [1e-13, 0.0, 5.0], 60),  # a block that is itself a residue
        (0.29, [0.1, 0.2, 5.0], 80),
    ],
)
def test_a_rounding_residue_sets_no_price(limit_kw, most_kw, price_per_mwh):
    example, none = runpy.run_path(str(EXAMPLE)), np.zeros(3)
    bids = Book(none.astype(int), none > 0, none, np.array(most_kw), np.array([90.0, 80, 60]), none)
    auction = object.__new__(example["DoubleAuction"])
    auction.settings = example["AuctionSettings"](kind="", import_limit_kw=limit_kw)
    assert auction.clear(bids, 40.0, none)[1] == price_per_mwh
