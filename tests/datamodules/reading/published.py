"""One made-up monthly series, in the layouts that publishers use."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd

MONTHS = pd.date_range("2015", periods=48, freq="MS")
Y = (50 + 10 * np.sin(np.arange(48)) + np.arange(48) % 5).round(1)
ROWS = list(zip(MONTHS, Y, strict=True))
RECORDS = [{"date": f"{day:%Y-%m-%d}", "value": y} for day, y in ROWS]


def table(header, row):
    return header + "\n" + "".join(row(day, y) + "\n" for day, y in ROWS)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return buffer.getvalue()


PLAIN = table("date,value", lambda d, y: f"{d:%Y-%m-%d},{y}")
YEARS = "".join(f"{2015 + k},{','.join(map(str, Y[12 * k :][:12]))},55.5\n" for k in range(4))
FORMS = {
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "zip": zipped(sales=PLAIN, readme="About these data"),
    "records": json.dumps(RECORDS),
    "records in an envelope": json.dumps({"meta": {"page": 1}, "data": RECORDS}),
    "records in a fence": f"```json\n{json.dumps(RECORDS)}\n```\n",
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json columns": json.dumps({"m": {"time": [r["date"] for r in RECORDS], "t2": list(Y)}}),
    "parts": table("Title\nAnnée;Mois;Prix;", lambda d, y: f"{d.year};{d.month:02}; {y};"),
    "month names": table("yr,mon,v", lambda d, y: f"{d.year},{d:%B},{y}"),
    "day of the year": table("Year doy v", lambda d, y: f"{d.year} {d.day_of_year:3} {y:6}"),
    "comments": table(
        "# Made up, a; b\n#\n# year month v", lambda d, y: f" {d.year} {d.month:2} {y}"
    ),
    "units and remarks": table(
        "A station\n  yyyy  mm   tmax\n            degC",
        lambda d, y: f"  {d.year}  {d.month:2}   {y}" + "*  Provisional" * (d == MONTHS[-1]),
    ),
    "epochs": table("stamp,v", lambda d, y: f"{d.value // 10**9},{y}"),
    "mixed epochs": table(
        "time,v", lambda d, y: f"{d.value // 10 ** (9 if d.year < 2017 else 6)},{y}"
    ),
    "intervals": table("span,v", lambda d, y: f"{d:%d.%m.%Y} 00:00 - {d:%d.%m.%Y} 01:00,{y}"),
    "flags": table("date,v", lambda d, y: f"{d:%Y-%m},{y}" + " p" * (d.month == 3)),
    "header of three rows": table(
        "Price,Close\nTicker,ZZ\nDate,", lambda d, y: f"{d:%Y-%m-%d},{y}"
    ),
    "frequencies": table(
        "Title,Made up\nUnit,\nReleased,22-05-2024\nNotes,\n2015,1\n2016,2\n2015 Q1,3\n2015 Q2,4",
        lambda d, y: f"{d:%Y %b},{y}".upper(),
    ),
    "coded months and a year's mean": table(
        "year\tperiod\tv",
        lambda d, y: f"{d.year}\tM{d:%m}\t{y}" + f"\n{d.year}\tM13\t1" * (d.month == 12),
    ),
    "a thirteenth month": table(
        "YYYYMM,v", lambda d, y: f"{d:%Y%m},{y}" + f"\n{d.year}13,1" * (d.month == 12)
    ),
    "rolling seasons": table(
        "SEAS YR v", lambda d, y: f"{'DJFMAMJJASONDJ'[d.month - 1 :][:3]} {d.year} {y}"
    ),
    "parts with no header": table("", lambda d, y: f"{d.year};{d:%m};{y}"),
    "a base year under the header": table(
        ";;Index\n;;2020=100", lambda d, y: f"{d.year};{d:%B};{y}".replace("March", "März")
    ),
    "names placed in a comment": table(
        "#           mean  sum of  no",
        lambda d, y: f" {d.year} {d.month:2}    {y}       0   1",
    ),
    "names and units in comments": table("#YY MM v\n#yr mo m/s", lambda d, y: f"{d:%Y %m} {y}"),
    "a small table above": "lat,lon,height\n1.5,2.5,30\n\n" + PLAIN,
    "another table below": table(",v", lambda d, y: f"{d:%Y%m},{y}")
    + "\nYears\n,v\n2015,1\n2016,2",
    "start and end": table(
        "from,to,v", lambda d, y: f"{d:%Y-%m-%d},{d + pd.offsets.MonthBegin():%Y-%m-%d},{y}"
    ),
    "the end of a day": table(
        "at,v", lambda d, y: f"{d - pd.Timedelta(days=1):%m/%d/%Y} 24:00,{y}"
    ),
    "periods in two letters": table(
        "ID;Period;v", lambda d, y: f"7;{d:%YMM%m};{y}" + f"\n7;{d.year}JJ00;1" * (d.month == 12)
    ),
    "formats under the header": table(
        "Year, Month, v\nYYYY, MM, 10^6 t", lambda d, y: f"{d:%Y, %m}, {y}"
    ),
    "packed days beside a temperature": table("YYYYMMDD,T", lambda d, y: f"{d:%Y%m%d},{y}"),
    "grid": f"Year,{','.join(MONTHS[:12].strftime('%b'))},Annual\n{YEARS}",
    "dates in a row": "key\t"
    + "\t".join(MONTHS.strftime("%Y-%m"))
    + "\t2018\nA,B\t"
    + "\t".join(map(str, Y))
    + "\t: c\n",
}
FORMS = {name: form if isinstance(form, bytes) else form.encode() for name, form in FORMS.items()}
