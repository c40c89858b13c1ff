"""What publishers' downloads leave unsaid. What a header does say is read by one rule."""

import re
from dataclasses import dataclass, field

from gridbazaar.environment.inputs.readers.sheets import Sheet


@dataclass(frozen=True)
class Publisher:
    """Columns are patterns for simplified headers."""

    name: str
    marks: tuple[str, ...] = ()
    """Columns that are all there."""
    note: str = ""
    """A pattern for one of the lines around the table."""
    zone: str | None = None
    standard_time: bool = False
    """Whether it keeps the standard time of the user's zone all year."""
    edge: str | None = None
    hourly_edge: str | None = None
    """Replaces `edge` where every time is on the hour."""
    step_s: float | None = None
    """The length of a numbered period, or the usual time between uneven reports."""
    date_order: str | None = None
    decimal: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    """By quantity. "" leaves the choice to the `column` or `location` key."""
    location: tuple[str, ...] = ()
    only: tuple[str, str] | None = None
    """A column, and a pattern for the rows that are read."""
    never: tuple[str, str] | None = None
    """A column, and a pattern for the rows that are passed over unless there are no others."""
    units: dict[str, str] = field(default_factory=dict)
    """By quantity, where the file names none."""
    first_cell: str = ""
    """A pattern for the first cell of the first row."""
    flags: str = ""
    """A pattern for what is no part of a value: a mark of quality, or of a missing one."""
    lag: dict[str, float] = field(default_factory=dict)
    """By quantity, how many steps before its time a value belongs: 0.5 for the mean up to it."""
    typical: bool = False
    wind_height_m: float = 10.0


def recognise(sheet: Sheet, publishers: tuple[Publisher, ...]) -> Publisher:
    """The first that fits. The last of each list fits any table."""
    return next(
        each
        for each in publishers
        if all(sheet.find(mark) is not None for mark in each.marks)
        and re.match(each.first_cell, sheet.first[0], re.IGNORECASE)
        and (not each.note or any(re.match(each.note, n.text, re.IGNORECASE) for n in sheet.notes))
    )


PLAIN = Publisher(
    "a plain table",
    location=(
        "location|node|zone|region|area|hub",
        "(price|bidding|load|market|settlement)(area|zone|location|point|node)"
        "|(location|p?node|zone|area|region)(name|id|code)|country",
    ),
)

_US, _EU = "month_first", "day_first"
_CAISO = ("intervalstarttimegmt", "intervalendtimegmt")
_NYISO = ("timestamp", "name", "ptid")
_SMARD_DAYS = "datumvon|startdate|datum|date"
_SMARD_VALUE = ".*mwh.*(auflösungen|resolutions)"
_SMARD_LOAD = {"load": "(netzlast|gesamtnetzlast|totalgridload|gridload)mwh.*", "price": ""}

# fmt: off
SERIES = (
    Publisher(
        "PJM", ("datetimebeginning(utc|ept)",), date_order=_US, edge="start",
        columns={"price": "totallmp(rt|da)", "load": "mw|instantaneousload"},
        location=("pnodename", "loadarea", "area", "zone"), only=("rowiscurrent", "true"),
    ),
    Publisher(
        "NYISO", (*_NYISO, "lbmp.*"), zone="America/New_York", date_order=_US,
        edge="end", hourly_edge="start", columns={"price": "lbmp.*"}, location=("name",),
    ),
    Publisher(
        "NYISO", _NYISO, zone="America/New_York", date_order=_US, edge="start",
        hourly_edge="start", columns={"load": "(integrated)?load"}, location=("name",),
    ),
    Publisher(
        "CAISO", (*_CAISO, "lmptype"), edge="start", columns={"price": "mw|value|prc"},
        units={"price": "$/MWh"}, location=("node",), only=("lmptype", "lmp"),
    ),
    Publisher(
        "CAISO", _CAISO, edge="start", columns={"load": "mw"}, location=("node", "tacareaname"),
    ),
    Publisher(
        "ERCOT",
        ("deliverydate|operday", "hourending|deliveryhour", "settlementpointprice|(system)?total"),
        zone="America/Chicago", date_order=_US, edge="end",
        columns={"price": "settlementpointprice", "load": "(system)?total"},
        location=("settlementpoint(name)?",), never=("settlementpointtype", "lz.*ew"),
    ),
    Publisher(
        "ERCOT", ("hourend(ing)?", "coast", "ercot"), zone="America/Chicago", date_order=_US,
        edge="end", columns={"load": "ercot"},
    ),
    Publisher(
        "SPP", ("gmtintervalend", "interval|lmp|settlementlocation(name)?"), date_order=_US,
        edge="end", columns={"price": "lmp"},
        location=("settlementlocation(name)?",), only=("pricetype", "lmp"),
    ),
    Publisher(
        "MISO", ("node", "type", "value", "he0?1", "he24"), zone="Etc/GMT+5", date_order=_US,
        edge="end", columns={"price": "value"}, location=("node",), only=("value", "lmp"),
    ),
    Publisher(
        "ISO-NE", ("date", "hourending", "locationid", "locationalmarginalprice"),
        zone="America/New_York", date_order=_US, edge="end",
        columns={"price": "locationalmarginalprice"}, location=("locationname", "locationid"),
    ),
    Publisher(
        "EIA-930", ("balancingauthority", "utctimeatendofhour"), date_order=_US, edge="end",
        decimal=".", columns={"load": "demandmw"}, location=("balancingauthority",),
    ),
    Publisher(
        "IESO", ("date", "hour", "hoep|ontariodemand"), zone="Etc/GMT+5", edge="end",
        columns={"price": "hoep", "load": "ontariodemand"},
    ),
    Publisher(
        "AESO", ("datehe", "price", "30ravg"), zone="America/Edmonton", date_order=_US,
        edge="end", columns={"price": "price", "load": "aildemandmw"},
    ),
    Publisher(
        "AEMO", ("settlementdate", "rrp|totaldemand"), zone="Etc/GMT-10", date_order=_EU,
        edge="end", columns={"price": "rrp", "load": "totaldemand"}, location=("region(id)?",),
        never=("intervention", "1"),
    ),
    Publisher(
        "Elexon or NESO", ("settlementdate", "settlementperiod", "nd|systemsellprice"),
        zone="Europe/London", date_order=_EU, step_s=1800,
        columns={"price": "systemsellprice", "load": "nd"},
    ),
    Publisher(
        "Energinet", ("(hour|time)utc", "pricearea", "(spot|dayahead)priceeur"),
        columns={"price": "(spot|dayahead)priceeur"}, location=("pricearea",),
    ),
    Publisher(
        "ENTSO-E", ("(mtu|time)(cet|eet|wet|utc).*", "dayahead.*|actualtotalload.*"),
        date_order=_EU, edge="start",
        columns={"price": "dayaheadprice.*", "load": "actualtotalload.*"},
        location=("area",), never=("sequence", ".*[2-9]"),
    ),
    Publisher(
        "SMARD", ("datumvon", "datumbis"), zone="Europe/Berlin", date_order=_EU, decimal=",",
        edge="start", columns=_SMARD_LOAD,
    ),
    Publisher(
        "SMARD", ("datum", _SMARD_VALUE), zone="Europe/Berlin", date_order=_EU, decimal=",",
        edge="start", columns=_SMARD_LOAD,
    ),
    Publisher(
        "SMARD", (_SMARD_DAYS, _SMARD_VALUE), zone="Europe/Berlin", date_order=_EU,
        edge="start", columns=_SMARD_LOAD,
    ),
    PLAIN,
)

_LCD = ("station", "date", "hourlydrybulbtemperature")
_PVGIS = {"outdoor_c": "t2m", "ghi_w_m2": "gh", "wind_m_s": "ws10m"}

WEATHER = (
    Publisher(
        "TMY3", ("datemmddyyyy", "timehhmm"), note=r"\d", date_order=_US, typical=True, edge="end",
        columns={"wind_m_s": "wspdms"}, lag={"ghi_w_m2": 0.5},
    ),
    Publisher(
        "NSRDB", ("year", "month", "day", "hour", "minute"), note=r".*\btime ?zone\b",
        wind_height_m=2.0,
    ),
    Publisher("Open-Meteo", ("shortwaveradiationinstant.*",), note=".*utc.?offset.?seconds",
              columns={"ghi_w_m2": "shortwaveradiationinstant.*"}),
    Publisher("Open-Meteo", note=".*utc.?offset.?seconds", lag={"ghi_w_m2": 0.5}),
    Publisher("PVGIS", ("timeutc", "t2m", "gh"), typical=True, columns=_PVGIS),
    Publisher(
        "PVGIS", ("time", "t2m", "hsun"), note=r"slope\W+0([.,]0*)? deg", zone="UTC",
        columns=_PVGIS | {"ghi_w_m2": "gi"},
    ),
    Publisher("PVGIS", ("time", "t2m", "hsun"), zone="UTC", columns=_PVGIS),
    Publisher(
        "NASA POWER", ("year", "mo", "dy", "hr"), note=".*nasa", flags=r"^-999([.,]0*)?$",
        columns={"outdoor_c": "t2m", "ghi_w_m2": "allskysfcswdwn", "wind_m_s": "ws10m"},
        lag={"outdoor_c": -0.5, "ghi_w_m2": -0.5, "wind_m_s": -0.5},
    ),
    Publisher(
        "NOAA LCD 2", _LCD, first_cell="[a-z]", standard_time=True, step_s=3600, date_order=_US,
        flags=r"[sv*]$|^m$", location=("station",), units={"outdoor_c": "°C", "wind_m_s": "m/s"},
    ),
    Publisher(
        "NOAA LCD 1", _LCD, standard_time=True, step_s=3600, date_order=_US,
        flags=r"[sv*]$|^m$", location=("station",), units={"outdoor_c": "°F", "wind_m_s": "mph"},
    ),
    Publisher(
        "Iowa Environmental Mesonet", ("station", "valid.*", "tmp[fc]"), step_s=3600, flags="^m$",
        location=("station",), columns={"outdoor_c": "tmp[fc]", "wind_m_s": "sknt"},
        units={"wind_m_s": "knots"},
    ),
    Publisher(
        "Meteostat", ("temp", "rhum", "wspd"), columns={"wind_m_s": "wspd"},
        units={"wind_m_s": "km/h"},
    ),
    Publisher(
        "DWD", ("stationsid", "messdatum", "tttu|tt10"), zone="UTC",
        columns={"outdoor_c": "tttu|tt10"}, flags=r"^-999([.,]0*)?$",
    ),
    Publisher("a plain table"),
)
# fmt: on
