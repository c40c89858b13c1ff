"""What a strategy, an agent kind or a market of your own is built from. See docs/extending.md."""

from gridbazaar.agents.device import Device
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.blame import StrategyError
from gridbazaar.kernel.cells import Parameter, State
from gridbazaar.kernel.decisions import columnwise
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.market import Market, Progress, Repeat, Step
from gridbazaar.kernel.message import Message
from gridbazaar.kernel.settings import KindSettings, Settings
from gridbazaar.markets.book import Book
from gridbazaar.markets.lem.auction import Auction
from gridbazaar.markets.lem.protocol import RealTimeSettings

__all__ = [
    "ROUND",
    "Auction",
    "Block",
    "Book",
    "ClearingError",
    "Column",
    "Device",
    "KindSettings",
    "Market",
    "Message",
    "Parameter",
    "Progress",
    "RealTimeSettings",
    "Repeat",
    "Settings",
    "State",
    "Step",
    "StrategyError",
    "Table",
    "columnwise",
]
