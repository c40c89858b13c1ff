"""Made-up files in publishers' layouts, which the tests and the fuzzer share.

Each series holds 10, 20 and 30 from `start`, in steps of `minutes`. Each weather file is at 20 °C,
with any wind at 5 m/s and any sun at 500 W/m², in the hour from `start`.
"""

from typing import NamedTuple


class Layout(NamedTuple):
    text: str
    start: str
    minutes: int = 60
    keys: dict = {}
    quantity: str = "price"


def rows(*times, values=(10, 20, 30)):
    return "".join(f"{time.format(value)}\n" for time, value in zip(times, values, strict=True))


def hourly(row, hours=(0, 1, 2), values=(10, 20, 30)):
    return "".join(row.format(h=h, v=v) + "\n" for h, v in zip(hours, values, strict=True))


def wide(names, *keys):
    """A header, and a row for each key, of which the last is 10, 20, 30, ..."""
    day = ",".join(str(10 * (i + 1)) for i in range(len(names)))
    others = [f"{key},{','.join(['7'] * len(names))}\n" for key in keys[1:-1]]
    return f"{keys[0]},{','.join(names)}\n{''.join(others)}{keys[-1]},{day}\n"


BERLIN, CHICAGO = {"timezone": "Europe/Berlin"}, {"timezone": "America/Chicago"}
JULY = "2024-07-16T00:00Z"
IN_UTC = hourly("2024-07-16 0{h}:00,{v}")
STAMPED = hourly("2024-07-16T0{h}:00Z,{v}")
IN_CENTS = hourly("2024-07-16T0{h}:00Z,{v}", values=(1, 2, 3))
DAY = range(1, 25)

# fmt: off
SERIES = {
    "UTC glued to a name": Layout(
        "HourDK,HourUTC,PriceArea,SpotPriceEUR\n"
        + rows(*(f"2024-07-16 0{h + 2}:00,2024-07-16 0{h}:00,DK1,{{}}" for h in range(3))),
        JULY, keys=BERLIN,
    ),
    "an offset in the header": Layout("Time (UTC+01:00),p\n" + IN_UTC, "2024-07-16T00:00+01:00"),
    "a zone's name in the header": Layout("Time (Asia/Tokyo),p\n" + IN_UTC, "2024-07-16T00:00+09"),
    "a zone in a title": Layout("All times are in UTC\nTime,p\n" + IN_UTC, JULY, keys=BERLIN),
    "a zone in a row of units": Layout("Time,Price\nUTC,EUR/MWh\n" + IN_UTC, JULY),
    "a zone in a column": Layout(
        "Datum;von;Zeitzone von;bis;Zeitzone bis;Spotmarktpreis in ct/kWh\n"
        + rows(*(f"16.07.2024;0{h}:00;UTC;0{h + 1}:00;UTC;{{}},0" for h in range(3)),
               values=(1, 2, 3)),
        JULY,
    ),
    "the time of download beside the local one": Layout(
        "Time,p,Updated (UTC)\n" + hourly("2024-07-16 0{h}:00,{v},2024-08-01 0{h}:11"),
        "2024-07-16T00:00+02:00", keys=BERLIN,
    ),
    "an end glued to a name": Layout("PeriodEndUTC,p\n" + IN_UTC, "2024-07-15T23:00Z"),
    "ends by a title": Layout("Times are hour ending\nt,p\n" + STAMPED, "2024-07-15T23:00Z"),
    "a title's date is no end": Layout("For the period ending 17 July\nt,p\n" + STAMPED, JULY),
    "a day that runs to 24:00": Layout(
        "Date,Time (UTC),p\n" + hourly("2024-07-16,{h}:00,{v}", (22, 23, 24)), "2024-07-16T21:00Z"
    ),
    "a start and an end": Layout(
        "valid_to,valid_from,p/kWh\n"
        + rows(*(f"2024-07-16T0{h + 1}:00Z,2024-07-16T0{h}:00Z,{{}}" for h in range(3)),
               values=(1, 2, 3)),
        JULY,
    ),
    "a range of hours": Layout(
        "Date,Hours,SE3\n" + rows(*(f"16-07-2024,0{h} - 0{h + 1},{{}}" for h in range(3))),
        "2024-07-16T00:00+02:00", keys=BERLIN,
    ),
    "a unit in a title": Layout("Prices in ct/kWh\ntime,price\n" + IN_CENTS, JULY),
    "a unit in a column": Layout("time,value,unit\n" + IN_CENTS.replace("\n", ",ct/kWh\n"), JULY),
    "a unit as a key": Layout("time,p (x/y)\n" + IN_CENTS, JULY, keys={"unit": "ct/kWh"}),
    "a price beside a volume": Layout(
        "time,Volume (MWh),Price (EUR/MWh)\n" + STAMPED.replace("Z,", "Z,7,"), JULY
    ),
    "a total and a legend": Layout(f"time,p\n{STAMPED}Total,60\n\nSource: made up, 2024\n", JULY),
    "downloads joined end to end": Layout(
        rows(*(f"Report\ntime,p\n2024-07-16T0{h}:00Z,{{}}" for h in range(3))), JULY
    ),
    "a second table": Layout(
        f"time,price\n{STAMPED}\nday,volume\n2024-07-16,5\n2024-07-17,6\n", JULY,
        keys={"column": "price"},
    ),
    "date in parts": Layout("Year,Month,Day,Hour,p\n" + hourly("2024,7,16,{h},{v}"), JULY,
                            keys={"timezone": "UTC"}),
    "a spreadsheet's serial days": Layout(
        "Time (UTC),p\n" + rows("45489,{}", "45489.04167,{}", "45489.08333,{}"), JULY
    ),
    "digits alone": Layout("datetime_utc,p\n" + hourly("202407160{h}00,{v}"), JULY),
    "hours counted to 25": Layout(
        "Fecha,Hora,Precio\n"
        + hourly("27/10/2024,{h},{v}", range(1, 26), [7, 10, 20, 30, *[7] * 21]),
        "2024-10-27T01:00+02:00", keys=BERLIN,
    ),
    "hours counted to 23": Layout(
        "Date,Hour Ending,p\n"
        + hourly("2024-03-31,{h},{v}", range(1, 24), [7, 10, 20, 30, *[7] * 19])
        + "2024-04-01,1,7\n",
        "2024-03-31T01:00+01:00", keys=BERLIN,
    ),
    "a row for each day": Layout(
        wide([f"Hour {h}" for h in DAY], "Date", "2024-07-15", "2024-07-16"),
        "2024-07-16T00:00-05:00", keys=CHICAGO,
    ),
    "a column for each half hour": Layout(
        wide([f"{i // 2 % 24}:{i % 2 * 3}0" for i in range(1, 49)], "Date", "2024-07-16"),
        "2024-07-16T00:00-05:00", 30, CHICAGO,
    ),
    "MISO": Layout(
        "Day Ahead Market ExPost LMPs\n07/16/2024\n\n"
        + wide([f"HE {h}" for h in DAY], "Node,Type,Value", "A,Hub,LMP", "B,Hub,MCC", "B,Hub,LMP"),
        "2024-07-16T00:00-05:00", keys={"location": "B"},
    ),
    "SPP": Layout(
        "Interval,GMTIntervalEnd,Settlement Location,Pnode,LMP,MLC\n"
        + rows(*(f"07/16/2024 0{h}:00:00,07/16/2024 0{h + 5}:00:00,A,B,{{}},1" for h in (1, 2, 3))),
        "2024-07-16T00:00-05:00",
    ),
    "ISO-NE": Layout(
        "C,Report for: 11/05/2023\n"
        "H,Date,Hour Ending,Location ID,Location Name,Locational Marginal Price,Energy Component\n"
        "H,Date,HE,String,String,Number,Number\n"
        + hourly("D,11/05/2023,{h},4000,.H.HUB,{v},1", ("02", "02X", "03")) + "T,3 lines\n",
        "2023-11-05T01:00-04:00", keys={"location": "4000"},
    ),
    "ERCOT's energy-weighted zones": Layout(
        "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointType,"
        "SettlementPointPrice\n"
        + hourly("07/16/2024,1,{h},A,LZEW,7\n07/16/2024,1,{h},A,LZ,{v}", (1, 2, 3)),
        "2024-07-16T00:00-05:00", 15,
    ),
    "ERCOT's archive": Layout(
        "Hour_End,COAST,ERCOT\n" + hourly("3/13/16 {h}:00,1,{v}", (0, 1, 3, 4), (7, 10, 20, 30))
        + hourly("11/6/16 {h}:00,1,{v}", (0, 1, 2, 2, 3), [7] * 5),
        "2016-03-13T00:00-06:00", quantity="load",
    ),
    "EIA-930": Layout(
        "Balancing Authority,Data Date,Hour Number,Local Time at End of Hour,"
        "UTC Time at End of Hour,Demand Forecast (MW),Demand (MW)\n"
        + rows(*(f"A,07/16/2024,{h},07/16/2024 {h}:00:00 AM,07/16/2024 {h + 6}:00:00 AM,7,{{}}"
                 for h in (1, 2, 3))),
        "2024-07-16T00:00-06:00", quantity="load",
    ),
    "AESO": Layout(
        "Pool Price\nDate (HE),Price ($),30Ravg ($),AIL Demand (MW)\n"
        + hourly("11/03/2024 {h},{v},7,9000", ("02", "02*", "03")),
        "2024-11-03T01:00-06:00",
    ),
    "NESO": Layout(
        "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND,TSD\n"
        + hourly("27-OCT-2024,{h},{v},7", range(1, 51), [7] * 3 + [10, 20, 30] + [7] * 44),
        "2024-10-27T01:30+01:00", 30, quantity="load",
    ),
    "ENTSO-E without quotes, and with spaces": Layout(
        "MTU (UTC), Area, Day-ahead Price (EUR/MWh)\n"
        + rows(*(f"16/07/2024 0{h}:00 - 16/07/2024 0{h + 1}:00, BZN|NL, {{}}" for h in range(3))),
        JULY,
    ),
    "ENTSO-E's sequences, saved as one column": Layout(
        '"MTU (CET),""Area"",""Sequence"",""Day-ahead Price (EUR/MWh)"""\n' + "".join(
            f'"16/07/2024 0{h}:00 - 16/07/2024 0{h + 1}:00,BZN|AT,Sequence {n},""{price}"""\n'
            for h in range(3) for n, price in ((1, 10 * h + 10), (2, 7))
        ),
        "2024-07-16T00:00+02:00", keys={"location": "AT"},
    ),
}

AROUND = (9, 10, 11, 12)
STEADY = {"hours": AROUND, "values": AROUND}
LCD = "STATION,DATE,REPORT_TYPE,HourlyDryBulbTemperature,HourlyWindSpeed\n" + "".join(
    f"{{0}},2021-07-18T{time},FM-15,{{1}}{flag},{wind}\n"
    for time, flag, wind in [("09:53", "", "{2}"), ("10:17", "s", ""), ("10:53", "", "{2}"),
                             ("10:53", "", "{2}"), ("11:53", "", "{2}")]
) + "{0},2021-07-18T23:59,SOD,,\n"

WEATHER = {
    "units glued to names": Layout(
        "Time,TemperatureF,DewpointF,WindSpeedKMH,DateUTC\n"
        + "".join(f"2024-07-16 {h - 4}:00,68,40,18,2024-07-16 {h}:00\n" for h in AROUND),
        "2024-07-16T10:00Z", keys={"timezone": "America/New_York"},
    ),
    "one quantity in two units": Layout(
        "time,temp_c,temp_f,Temp (flag)\n" + hourly("2024-07-16T{h:02}:00Z,20,68,1", **STEADY),
        "2024-07-16T10:00Z",
    ),
    "sums of sun": Layout(
        "time,Air temperature [K],Global radiation (J/cm²)\n"
        + hourly("2024-07-16T{h:02}:00Z,293.15,180", **STEADY),
        "2024-07-16T10:00Z",
    ),
    "local standard time": Layout(
        "Date/Time (LST),Temp (°C),Dew Point Temp (°C),Wind Spd (km/h)\n"
        + hourly("2024-07-16 {h}:00,20,7,18", (10, 11, 12)),
        "2024-07-16T10:00-06:00", keys=CHICAGO,
    ),
    "Open-Meteo's tables": Layout(
        "latitude,utc_offset_seconds\n50,7200\n\ntime,temperature_2m (°C)\n2024-07-16T10:15,7\n\n"
        "time,temperature_2m (°C)\n" + hourly("2024-07-16T{h:02}:00,20", **STEADY)
        + "\ntime,temperature_2m_max (°C)\n2024-07-16,7\n2024-07-17,7\n",
        "2024-07-16T10:00+02:00",
    ),
    "PVGIS's typical year": Layout(
        "Latitude (decimal degrees): 44\nmonth,year\n7,2014\ntime(UTC),T2m,G(h),WS10m\n"
        + hourly("20140716:{h:02}00,20,500,5", **STEADY) + "\nT2m: air (degree Celsius)\n",
        "2024-07-16T10:00Z",
    ),
    "PVGIS's hours": Layout(
        "Slope: 0 deg.\ntime,G(i),H_sun,T2m,WS10m\n"
        + hourly("20200716:{h:02}10,500,40,20,5", **STEADY),
        "2020-07-16T10:00Z",
    ),
    "NASA POWER in solar time": Layout(
        "NASA/POWER Hourly Data\nDates: 07/16/2022 through 07/16/2022 in LST\n"
        "Location: Latitude 35.0 Longitude -95.0\nALLSKY_SFC_SW_DWN   Shortwave (MJ/hr)\n"
        "-END HEADER-\nYEAR,MO,DY,HR,ALLSKY_SFC_SW_DWN,T2M\n"
        + hourly("2022,7,16,{h},1.8,20", **STEADY),
        "2022-07-16T10:00-06:00",
    ),
    "NOAA LCD 1": Layout(LCD.format("725", 68, 11.184681), "2021-07-18T10:00-06:00", keys=CHICAGO),
    "NOAA LCD 2": Layout(LCD.format("USW1", 20, 5), "2021-07-18T10:00-06:00", keys=CHICAGO),
    "Iowa Environmental Mesonet": Layout(
        "station,valid,tmpf,sknt\n" + hourly("DSM,2024-07-16 {h:02}:54,68,9.71923", **STEADY)
        + "DSM,2024-07-16 10:10,M,M\n",
        "2024-07-16T10:00Z", keys={"timezone": "UTC"},
    ),
    "Meteostat": Layout(
        "time,temp,dwpt,rhum,wspd\n" + hourly("2024-07-16 {h:02}:00:00,20,7,50,18", **STEADY),
        "2024-07-16T10:00Z", keys={"timezone": "UTC"},
    ),
    "DWD": Layout(
        "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor\n"
        + hourly("44;19980716{h:02};3;20.0;eor", **STEADY),
        "1998-07-16T10:00Z",
    ),
    "EPW by the half hour, without wind": Layout(
        "LOCATION,Made up,,,,0,52.0,13.0,1.0,30\n" + "COMMENT\n" * 7 + "".join(
            f"1999,7,16,{h},{m},?,20{',0' * 6},500{',0' * 7},999{',0' * 13}\n"
            for h in AROUND for m in (30, 60)
        ),
        "2024-07-16T10:00+01:00",
    ),
}
# fmt: on

DEVICES = "agent_id,bus,rated_kw,cop\nschool,5,4.5,3.1\nflat,7,2.0,2.8\nshop,12,3.5,3.0\n"
