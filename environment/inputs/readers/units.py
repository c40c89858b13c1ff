"""The quantity and the unit that a header names. A unit that is not understood is refused."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.headers import simplified, word_set, words


@dataclass(frozen=True)
class Unit:
    """Ours is (value - zero) * times / over. An `amount` is summed over a row: it is per hour."""

    name: str
    times: float = 1.0
    over: float = 1.0
    zero: float = 0.0
    amount: bool = False

    def convert(self, values: Floats, lengths_s: Floats) -> Floats:
        ours = values - self.zero
        ours *= self.times
        ours /= self.over
        return ours * (3600 / lengths_s) if self.amount else ours


_NAMES = {
    "price": word_set("price prices preis prix precio prezzo pris prijs hinta cena lmp tariff"),
    "load": word_set("load demand consumption last verbrauch consommation demanda"),
}
_CENTS = word_set(
    "cent cents eurocent eurocents centime centimes centavos céntimos centesimi pence rappen "
    "öre øre ore snt grosz paise fen ceur cteur eurc usc gbx"
)
_SHORT_CENTS = word_set("c ct cts p rp gr")
_LIKE_DOLLARS = word_set("eur euro euros usd dollar dollars gbp pounds cad aud nzd sgd chf bgn")
_CURRENCIES = _LIKE_DOLLARS | word_set(
    "dkk nok sek kr kronor kroner pln zł zl czk kč huf ft ron lei rsd hrk isk try tl uah rub jpy "
    "yen cny rmb yuan krw won inr rs php thb vnd idr myr twd hkd brl mxn clp cop ars pen zar ils "
    "aed sar egp ngn kes pkr money currency"
)
_MULTIPLES = word_set(
    "k keur kusd meur musd thousand thousands million millions tsd 100 1000 000 01 001 hundredths"
)
_PER = word_set("/ per pro par por je")
_PER_MWH = {"wh": 1e6, "kwh": 1000.0, "mwh": 1.0, "gwh": 0.001}
_NO_ENERGY = word_set("kw mw gw twh mmbtu btu therm gj mj kj kcal gcal percent tonne")
# Words that may stand in brackets without being a unit.
_REMARKS = word_set(
    "day ahead dayahead da dam rt real time spot net gross incl excl inc exc ex vat nominal avg "
    "mean average hourly actual forecast measured observed outdoor outside air dry bulb instant "
    "wholesale lmp total price value cost rate tariff energy"
)
_BRACKETS = re.compile(r"\([^()]*\)|\[[^][]*\]")

_PRICE_IN_NOTE = re.compile(
    r"(?i)(\b((?-i:c)|ct|cents?) )?[^\s(\[,;:]+( \([^()]*\))? ?(/| (per|pro|par|por|je) ) ?"
    r"([kmg]wh|wh\b|(kilo|mega)watt[ -]?hour)"
)

_KW = {"w": 0.001, "kw": 1.0, "mw": 1000.0, "gw": 1e6}
_WEATHER_UNITS = {
    "outdoor_c": {
        "(deg(rees?)?|grad|o)?(c|celsius|centigrade)": Unit("°C"),
        "(deg(rees?)?|o)?(f|fah?renheit)": Unit("°F", over=1.8, zero=32),
        "(deg(rees?)?)?(k|kelvin)": Unit("K", zero=273.15),
        "(01|tenths?(of)?)(deg(rees?)?)?c(elsius)?": Unit("0.1 °C", over=10),
    },
    "ghi_w_m2": {
        "w(atts?)?(per)?(m2?|sqm)": Unit("W/m²"),
        "kw(per)?m2": Unit("kW/m²", 1000),
        "wh(per)?m2": Unit("Wh/m²", amount=True),
        "kwh(per)?m2": Unit("kWh/m²", 1000, amount=True),
        "j(per)?m2": Unit("J/m²", 1, 3600, amount=True),
        "kj(per)?m2": Unit("kJ/m²", 1e3, 3600, amount=True),
        "j(per)?cm2": Unit("J/cm²", 1e4, 3600, amount=True),
        "mj(per)?m2": Unit("MJ/m²", 1e6, 3600, amount=True),
        "mj(hr|m2h)": Unit("MJ/m² an hour", 1e6, 3600),
    },
    "wind_m_s": {
        "m(per)?s(ec)?1?|mps|met(er|re)s?(per)?second": Unit("m/s"),
        "km(per)?h(r|our|1)?|km?ph": Unit("km/h", 1 / 3.6),
        "mph|mih|miles(per)?hour": Unit("mph", 0.44704),
        "kn|kts?|knots?": Unit("knots", 0.514444),
        "fts|fps": Unit("ft/s", 0.3048),
    },
}
# By quantity: its plain names, then those that count only if no column has a plain one.
_WEATHER_NAMES = {
    "outdoor_c": (
        "outdoor|(outdoor|air|ambient|drybulb)?temp(erature)?(air|2m)?|drybulb|tout|t2m",
        "(hourly|2m)?(out(door|side)?|external|exterior|amb(ient)?)?(air|drybulb)?te?mp(erature)?"
        "(air|out(door|side)?|avg|mean|(at)?2m)*|t(air|amb|a)|(luft|aussen)?temperatur|temperatura"
        "|température",
    ),
    "ghi_w_m2": (
        "ghi|globalhorizontalirradiance|irradiance|solar|shortwaveradiation(instant)?",
        "(solar|global)(horizontal)?(radiation|irradiance|irradiation)|globalstrahlung",
    ),
    "wind_m_s": (
        "wind(speed)?(10m)?",
        "(hourly|10m|avg|mean)?(wind(speed|spd|velocity|geschwindigkeit)|wspd|ws10m)((at)?10m|avg)?",
    ),
}


def names_quantity(header: str, quantity: str) -> bool:
    """Whether a header speaks of a "price" or a "load", by a word or by its unit."""
    said = set(words(header))
    if said & (_NAMES["price"] | _LIKE_DOLLARS | _CENTS):
        return quantity == "price"
    return quantity == "load" and bool(said & _NAMES["load"])


def is_like_dollars(header: str) -> bool:
    """Whether its currency, if any, is one in which a MWh costs tens or hundreds."""
    return not (_CURRENCIES - _LIKE_DOLLARS).intersection(words(header))


def price_unit(header: str) -> Unit | None:
    """Into money per MWh. None if the header names no unit, or only a currency."""
    brackets = _BRACKETS.findall(header)
    part = next((each for each in brackets if _PER_MWH.keys() & words(each)), header)
    said = words(part.replace("GBp", "pence"))
    place = next((i for i, word in enumerate(said) if word in _PER_MWH), None)
    if place is None:
        after_money = [b for a, per, b in zip(said, said[1:], said[2:], strict=False)
                       if a in _CURRENCIES | _SHORT_CENTS and per in _PER]  # fmt: skip
        if after_money or _CENTS & set(said) or (_NO_ENERGY | {"ct"}) & set(said[1:]):
            raise _not_understood(header, "EUR/MWh or ct/kWh")
        for each in brackets:
            unknown = (each[0] == "[" or "/" in each) and not _is_remark(each, _CURRENCIES)
            if unknown or each[1:-1].strip() in _SHORT_CENTS:
                raise _not_understood(header, "EUR/MWh or ct/kWh")
        return None
    energy, money = said[place], [word for word in said[:place] if word not in _PER | {"of"}][-2:]
    last, pair = "".join(money[-1:]), set(money)
    if energy != "kwh":  # where these letters are more likely a place, as in price_gr_mwh
        cents = last in _SHORT_CENTS and said[place - 1] in _PER
    else:
        cents = bool(pair & {"c", "ct", "cts"}) if last in _CURRENCIES else last in _SHORT_CENTS
    cents |= bool(_CENTS.intersection(said))
    known = _CURRENCIES | _CENTS | _SHORT_CENTS | _REMARKS | _NAMES["price"] | {"", "mills"}
    # A year dates the money. A short word per MWh is some currency, but per kWh may be its cent.
    is_money = last in known or re.match(r"20\d\d", last) or (energy == "mwh" and len(last) < 4)
    if (
        (said[place - 1 : place] == ["/"] and not is_money)
        or last in _MULTIPLES
        or (last in _CURRENCIES and pair & _MULTIPLES)
        or (energy == "kwh" and money == ["c", "usd"])  # cents, or Canadian dollars
    ):
        raise _not_understood(header, "EUR/MWh or ct/kWh")
    name, parts = ("cents", 100) if cents else ("mills", 1000) if last == "mills" else ("money", 1)
    return Unit(f"{name} per {energy[:-2].upper().replace('K', 'k')}Wh", _PER_MWH[energy] / parts)


def price_unit_in_notes(notes: list[str]) -> Unit | None:
    """From a remark such as "All prices in ct/kWh". One such as "Prices in cents" is refused."""
    found = [price_unit(match[0]) for note in notes if (match := _PRICE_IN_NOTE.search(note))]
    for note in () if found else notes:
        said = ["", *words(note), ""]
        for before, word, after in zip(said, said[1:], said[2:], strict=False):
            if (word == "in" and after in _CENTS | {"ct"}) or (
                before in _CURRENCIES | _CENTS and word in _PER and after in _NO_ENERGY
            ):
                raise _not_understood(note, "EUR/MWh or ct/kWh")
    return _only(found)


def power_unit_in_notes(notes: list[str]) -> Unit | None:
    """From a remark such as "All values in Wh"."""
    found = (re.search(r"(?i)\b(in|units?:?) ([kmg]?wh?)\b(?! ?/)", note) for note in notes)
    return _only(power_unit(match[2]) for match in found if match)


def weather_unit_in_notes(notes: list[str], quantity: str) -> Unit | None:
    """From a remark such as "Temperatures in °F". A letter or two alone is not taken for one."""
    found = []
    for said in map(words, notes):
        start = 0
        while start < len(said):
            for end in range(min(start + 5, len(said)), start, -1):  # the longest spelling first
                spelling = "".join(said[start:end])
                unit = _weather_unit_spelt(spelling.replace("/", ""), quantity)
                if unit and len(spelling) > 2:
                    found += [unit] * (said[start - 1 : start] != ["from"])
                    break
            start = end
    return _only(found)


def _only(noted: Iterable[Unit | None]) -> Unit | None:
    if len(found := set(filter(None, noted))) > 1:
        names = ", ".join(sorted(unit.name for unit in found))
        raise InputError(
            f"its titles name several units ({names}). Write the right one in the header."
        )
    return next(iter(found), None)


def power_unit(header: str) -> Unit | None:
    """Into kW. None if the header names no unit of power or energy."""
    for word in reversed(words(re.sub(r"(?<![^(\[])([kKMG]) (?=W)", r"\1", header))):
        if (power := word.removesuffix("h")) in _KW:
            name = word.upper().replace("K", "k").replace("H", "h")
            return Unit(name, _KW[power], amount=power != word)
    return None


def weather_columns(headers: list[str], quantity: str) -> list[int]:
    """The columns that are named for one of "outdoor_c", "ghi_w_m2" and "wind_m_s"."""
    units = "|".join(_WEATHER_UNITS[quantity])
    for names in _WEATHER_NAMES[quantity]:
        found = [
            column
            for column, header in enumerate(headers)
            if re.fullmatch(f"({names})(in)?(deg|{units})?", "".join(_spelt(header)))
            or (
                re.fullmatch(names, simplified(_BRACKETS.sub("", header)))
                and all(_is_unit(each) for each in _BRACKETS.findall(header))
                and not _KW.keys() & set(words(header)[-1:])  # the output of wind or solar plants
                and not {"deg", "kwh", "mwh"} & set(words(header)[-1:])
            )
        ]
        if found:
            return _unrepeated(found, headers, quantity)
    return []


def _unrepeated(columns: list[int], headers: list[str], quantity: str) -> list[int]:
    """Of several, those whose unit is understood, and only the first if all their units differ."""
    units = {}
    for column in columns:
        with suppress(InputError):
            units[column] = weather_unit(headers[column], quantity)
    if units and None not in units.values() and len(set(units.values())) == len(units):
        return [min(units)]
    return list(units) or columns


def weather_unit(header: str, quantity: str) -> Unit | None:
    """Into °C, W/m² or m/s. None if the header names no unit."""
    units, said = _WEATHER_UNITS[quantity], _spelt(_BRACKETS.sub("", header))
    brackets = _BRACKETS.findall(header)
    spellings = ["".join(_spelt(each)) for each in brackets]
    doubtful = any(map(_is_unit, brackets))
    if not doubtful:
        spellings += ["".join(said[i:]) for i in range(len(said)) if said[i].isalpha()]
        glued = f"(?:{'|'.join(_WEATHER_NAMES[quantity])})(?:in)?(?P<unit>{'|'.join(units)})"
        spellings += [found["unit"]] if (found := re.fullmatch(glued, "".join(said))) else []
    for spelling in spellings:
        if unit := _weather_unit_spelt(spelling, quantity):
            return unit
    if doubtful or "deg" in said[:-1]:
        raise _not_understood(header, ", ".join(unit.name for unit in units.values()))
    return None


def _weather_unit_spelt(spelling: str, quantity: str) -> Unit | None:
    known = _WEATHER_UNITS[quantity].items()
    return next((unit for pattern, unit in known if re.fullmatch(pattern, spelling)), None)


def _spelt(text: str) -> list[str]:
    return [word for word in words(text.replace("ß", "ss")) if word != "/"]


def _is_remark(bracket: str, also: frozenset[str] = frozenset()) -> bool:
    """Such as "(day-ahead)", or the code of an area, as in "[DE/LU]"."""
    return all(
        word in _REMARKS | also or len(word) < 3 or word.isdigit() for word in words(bracket)
    )


def _is_unit(bracket: str) -> bool:
    """Whether a bracket of a weather header is meant as a unit, known or not."""
    said = words(bracket)
    if not said or set(said) <= _REMARKS or re.fullmatch(r"(at)?\d+m", "".join(said)):
        return False
    if re.fullmatch("max|min|gusts?|indoor|inside|soil|dir(ection)?", "".join(said)):
        return False
    return len(said) == 1 or bool({"/", "deg", "degree", "degrees"} & set(said))


def _not_understood(header: str, examples: str) -> InputError:
    return InputError(
        f"the unit of '{header}' is not understood. Write one such as {examples} in the header."
    )
