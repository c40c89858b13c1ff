"""The built-in kinds of agent, to read, subclass and make by hand. See docs/extending.md."""

from gridbazaar.agents.aggregators.day_ahead import EVAggregator, HVACAggregator
from gridbazaar.agents.aggregators.tcl import TCLAggregator
from gridbazaar.agents.dno import DNO
from gridbazaar.agents.dso import DSO
from gridbazaar.agents.ecc.ecc import ECC
from gridbazaar.agents.ev import EV
from gridbazaar.agents.generator import Generator
from gridbazaar.agents.hub.hub import EnergyHub
from gridbazaar.agents.hvac.controller import HVACController
from gridbazaar.agents.hvac.on_off import OnOffHVAC
from gridbazaar.agents.mgo import MGO
from gridbazaar.agents.svc import SVC
from gridbazaar.agents.tcl import TCL

__all__ = [
    "DNO",
    "DSO",
    "ECC",
    "EV",
    "MGO",
    "SVC",
    "TCL",
    "EVAggregator",
    "EnergyHub",
    "Generator",
    "HVACAggregator",
    "HVACController",
    "OnOffHVAC",
    "TCLAggregator",
]
