"""Dates written as text, in every reading that they allow."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

MONTH_FIRST, DAY_FIRST, YEAR_FIRST = "month first", "day first", "year first"
IS_DAY_FIRST = {DAY_FIRST: True, MONTH_FIRST: False}

_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR = r"(?P<year>[12]\d{3})"
_CLOCK = r"(?P<clock>[ T,]+\d{1,2}:\d\d.*|)"
_QUARTERS = (
    rf"{_YEAR}[-/ :]?Q(?P<part>[1-4])",
    r"Q(?P<part>[1-4])[-/ ,']*(?P<year>[12]\d{3}|\d\d)",
    r"(?P<part>[1-4])Q[-/ ,']*(?P<year>[12]\d{3}|\d\d)",
)
_MONTHS = (
    rf"{_YEAR}(?:[-/M]|-M)(?P<part>\d\d?)",
    rf"{_YEAR}\.?(?P<part>0[1-9]|1[0-2])",
    rf"(?P<part>\d\d?)[-/.]{_YEAR}",
    rf"(?P<part>{_NAME})[-/ .,]*{_YEAR}",
    rf"{_YEAR}[-/ ]?(?P<part>{_NAME})",
)
_SHORT_MONTH = rf"(?P<part>{_NAME})[- ]'?(?P<year>\d\d)"
_NUMERIC = rf"(?P<a>\d\d?)[-/. ](?P<b>\d\d?)[-/. ](?P<c>\d{{4}}|\d\d){_CLOCK}"
_SHORT_DAYS = (
    rf"(?P<day>\d\d?)[-/ ]?(?P<part>{_NAME})[-/ ]?(?P<year>\d\d){_CLOCK}",
    rf"(?P<part>{_NAME})[-/ .]+(?P<day>\d\d?)[-/ ,]+(?P<year>\d\d){_CLOCK}",
)
_FULL_DAY = (
    rf"[12]\d{{3}}(?:[-/.]\d\d?[-/.]\d\d?|[01]\d[0-3]\d)(?:[ T].*)?"
    rf"|(?=.*\d{{4}})(?:[a-z]+,? )?(?:{_NAME}\W*\d\d?\D.*|\d[\w ]*?\W*{_NAME}\W*\d.*)"
)
_YEAR_MONTH_DAY = r"^([12]\d{3})(?:[_年년]|\. ) ?(\d\d?)(?:[_月월]|\. ) ?(\d\d?)[日일.]?$"
_LAST_SHORT_YEAR = 49  # "49" is 2049, and "50" is 1950


def is_text(index: pd.Index) -> bool:
    return index.inferred_type == "string"


def date_readings(index: pd.Index, quarters: str = "Q") -> dict[str, pd.Index]:
    """Parse text in each way that suits most of it, with NaT for the labels that it does not.

    Years, quarters (of frequency ``quarters``) and months become periods.
    """
    if not is_text(index) or not len(index):
        return {}
    text = pd.Series(index, dtype=object).str.strip()
    text = text.str.replace(_YEAR_MONTH_DAY, r"\1-\2-\3", regex=True)
    sample = text.iloc[:: max(len(text) // 50, 1)]

    def fields(pattern: str) -> pd.DataFrame | None:
        if sample.str.fullmatch(pattern, flags=re.IGNORECASE).mean() <= 0.5:
            return None
        return text.str.extract(f"^(?P<whole>{pattern})$", flags=re.IGNORECASE)

    if (found := fields(_NUMERIC)) is not None:
        return _numeric_readings(found)
    if (found := fields(_YEAR)) is not None:
        return {"years": pd.PeriodIndex(found["year"], freq="Y")}
    for pattern in _QUARTERS:
        if (found := fields(pattern)) is not None:
            names = _full_years(found["year"]) + "Q" + found["part"]
            return {"quarters": pd.PeriodIndex(names, freq=quarters)}
    for pattern in _MONTHS:
        if (found := fields(pattern)) is not None:
            return {"months": _parse(found["year"] + "-" + found["part"] + "-01").to_period("M")}
    if (found := fields(_SHORT_MONTH)) is not None:
        months = _parse(_full_years(found["year"]) + "-" + found["part"] + "-01").to_period("M")
        # "Apr-03" may be a day, and then the months that it seems to name lie a year apart.
        return {"months": months} if 0 < np.diff(np.sort(months.asi8)).max(initial=0) < 11 else {}
    if (found := fields(rf"{_YEAR}-?W(?P<part>\d\d)")) is not None:
        mondays = found["year"] + " " + found["part"] + " 1"
        return {"weeks": pd.Index(pd.to_datetime(mondays, format="%G %V %u", errors="coerce"))}
    for pattern in _SHORT_DAYS:
        if (found := fields(pattern)) is not None:
            days = found["day"] + " " + found["part"] + " " + _full_years(found["year"])
            return {"days": _parse(days + found["clock"])}
    return {} if (found := fields(_FULL_DAY)) is None else {"days": _parse(found["whole"])}


def complete_readings(index: pd.Index, quarters: str = "Q") -> dict[str, pd.Index]:
    """Keep the readings under which every label is a date, and each of those once."""
    kept: dict[str, pd.Index] = {}
    for name, dates in date_readings(index, quarters).items():
        if not dates.hasnans and not any(dates.equals(other) for other in kept.values()):
            kept[name] = dates.rename(index.name)
    return kept


def _numeric_readings(found: pd.DataFrame) -> dict[str, pd.Index]:
    a, b, c = found["a"], found["b"], found["c"]
    orders = {MONTH_FIRST: (c, a, b), DAY_FIRST: (c, b, a)}
    if ((a + b + c).dropna().str.len() == 6).all():
        orders[YEAR_FIRST] = (a, b, c)
    readings = {}
    for name, (year, month, day) in orders.items():
        month = month.where(month.astype(float) <= 12)  # or the parser would swap it for the day
        readings[name] = _parse(_full_years(year) + "-" + month + "-" + day + found["clock"])
    return readings


def _full_years(years: pd.Series) -> pd.Series:
    """Give two-digit years the centuries that keep them closest together."""
    seen = np.unique(years[years.str.len() == 2].astype(int))
    if not seen.size:
        return years
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    end = last + (2000 if last <= _LAST_SHORT_YEAR else 1900)
    return years.replace({f"{year:02}": str(end - (last - year) % 100) for year in seen})


def _parse(text: pd.Series) -> pd.DatetimeIndex:
    # Offsets differ across a change of clocks, and only UTC holds them all.
    has_zone = text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d)", na=False).any()
    with warnings.catch_warnings(action="ignore"):
        # One format is far quicker, and safe to guess where the month has a name.
        guess = guess_datetime_format(next(iter(text.dropna()), "")) or ""
        for spelling in [guess, "mixed"] if "%b" in guess.lower() else ["mixed"]:
            dates = pd.to_datetime(text, errors="coerce", format=spelling, utc=bool(has_zone))
            if not dates.hasnans:
                break
    return pd.DatetimeIndex(dates).rename(None)
