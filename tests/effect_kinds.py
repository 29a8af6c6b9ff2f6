"""Histories whose future is known, one kind for each way in which a cause can act."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from holidays import country_holidays
from scipy.signal import lfilter

WEEK = np.array([0.9, 0.85, 0.9, 1.0, 1.2, 1.3, 0.85])
NOISE = 0.03  # of the true value


@dataclass(frozen=True)
class Case:
    history: pd.DataFrame  # with the rows of a plan, if there are covariates
    future: np.ndarray
    settings: dict

    def error(self, forecast):
        """Return the mean absolute error as a share of the true future."""
        return np.abs(forecast.forecast.to_numpy() - self.future).sum() / self.future.sum()


def case_of(random, times, truth, horizon, noise=NOISE, holidays=None, **covariates):
    y = truth * (1 + noise * random.normal(size=len(truth)))
    y[-horizon:] = np.nan
    frame = pd.DataFrame({"ds": times, "y": y, **covariates})
    settings = {"horizon": horizon, "future": list(covariates) or None, "holidays": holidays}
    return Case(frame if covariates else frame[:-horizon], truth[-horizon:], settings)


def days_until(end, count):
    times = pd.date_range(end=end, periods=count)
    return times, 200 * WEEK[times.day_of_week]


def days_of(country, name, years):
    calendar = country_holidays(country, years=years, observed=False, language="en_US")
    days = [day for day in sorted(calendar) if calendar[day].startswith(name)]
    return pd.DatetimeIndex([min(day for day in days if day.year == year) for year in years])


def by_month(daily, days):
    months = pd.Series(daily, days).resample("MS").sum()
    return months.index, months.to_numpy()


def carry_over(random):
    times, base = days_until("2023-05-02", 400)
    spend = random.uniform(500, 1_500, 400) * (random.random(400) < 0.1)
    spend[[-16, -11]] = 1_200  # one acts from before the horizon
    stock = lfilter([0.08], [1, -random.uniform(0.5, 0.8)], spend)
    return case_of(random, times, base + stock, 14, spend=spend)


def dip_around_an_offer(random):
    times, base = days_until("2023-05-02", 400)
    offer = 1.0 * (random.random(400) < 0.06)
    offer[-14:] = np.arange(14) == 5
    response = np.convolve(offer, [-0.1, -0.2, 0.6, -0.3, -0.2, -0.1])[2:-3]
    return case_of(random, times, base * np.exp(response), 14, offer=offer)


def holiday_run_up(random):
    times, base = days_until("2023-04-14", 1_500)
    length = random.integers(6, 14)
    factor = np.ones(len(times))
    for day in days_of("DE", "Good Friday", range(2019, 2024)):
        ahead = (day - times).days.to_numpy()
        factor *= np.where(
            ahead > 0, 1 + 0.8 * (1 - ahead / length).clip(0), 1 - 0.5 * (ahead == 0)
        )
    return case_of(random, times, base * factor, 18, holidays="DE")


def new_year_by_month(random):
    days = pd.date_range("2010", f"{random.integers(2022, 2025)}-04-30")
    daily = np.linspace(6, 9, len(days))
    before, after = random.integers(3, 9), random.integers(8, 18)
    for day in days_of("CN", "Chinese New Year (", range(2010, 2025)):
        daily[((days - day).days >= -before) & ((days - day).days <= after)] *= 0.45
    return case_of(random, *by_month(daily, days), 4, noise=0.015, holidays="CN")


def holiday_by_hour(random):
    times = pd.date_range(end="2023-05-30 23:00", periods=24 * 170, freq="h")
    days_off = pd.DatetimeIndex(country_holidays("DE", years=[2022, 2023]))
    at_work = (times.day_of_week < 5) & ~times.normalize().isin(days_off)
    peak = np.exp(-(((times.hour.to_numpy() - random.integers(10, 15)) / 4) ** 2))
    return case_of(random, times, 80 + 300 * peak * at_work, 48, holidays="DE")


def working_days(random):
    days = pd.date_range(str(random.integers(2015, 2019)), "2024-12-31")
    daily = np.linspace(9, 12, len(days)) * (days.day_of_week < random.integers(5, 7))
    return case_of(random, *by_month(daily, days), 12, noise=0.01)


def new_price(random):
    times, base = days_until("2023-05-02", 448)
    price = random.uniform(8.5, 11.5, 64).round(2).repeat(7)
    price[-14:] = np.repeat([7.0, 13.5], 7)
    truth = base * (price / 10) ** -random.uniform(1.2, 2.5)
    return case_of(random, times, truth, 14, price=price)


def compound_growth(random):
    times = pd.date_range("2018", periods=random.integers(52, 80), freq="MS")
    season = 1 + random.choice([0, 0.15]) * np.sin(times.month.to_numpy() * np.pi / 6)
    truth = 20 * random.uniform(1.03, 1.06) ** np.arange(len(times)) * season
    return case_of(random, times, truth, 12)


def month_to_date(random):
    times, base = days_until(f"2023-03-{random.integers(3, 15)}", 700)
    sales = pd.Series(base * (1 + NOISE * random.normal(size=700) * (np.arange(700) < 680)))
    totals = sales.groupby(times.to_period("M")).cumsum().to_numpy()
    return case_of(random, times, totals, 20, noise=0)


def off_season_by_day(random):
    opening = pd.Timestamp("2023-04-01") + pd.Timedelta(days=random.integers(90))
    times, base = days_until(opening + pd.Timedelta(days=42), 1_200)
    place = times.month * 31 + times.day - (opening.month * 31 + opening.day)
    return case_of(random, times, base * ((place >= 0) & (place < random.integers(80, 180))), 49)


def unfinished_month(random):
    times = pd.date_range("2020", periods=random.integers(48, 72), freq="MS")
    truth = np.linspace(200, 280, len(times)) * (1 + 0.13 * np.sin(times.month * np.pi / 6))
    case = case_of(random, times, truth.to_numpy(), 6)
    case.history.loc[case.history.index[-1], "y"] *= random.uniform(0.2, 0.65)
    return case


def young_items(random):
    times = pd.date_range("2018", periods=random.integers(60, 72), freq="MS")
    season = 1 + 0.5 * np.cos((times.month.to_numpy() - random.integers(12)) * np.pi / 6)
    cases = [case_of(random, times, random.uniform(100, 300) * season, 6) for _ in range(14)]
    ages = [len(times)] * 10 + random.integers(2, 9, 4).tolist()
    parts = [case.history[-age:] for case, age in zip(cases, ages, strict=True)]
    history = pd.concat(part.assign(unique_id=f"item{k:02}") for k, part in enumerate(parts))
    return Case(history, np.concatenate([case.future for case in cases]), cases[0].settings)


# With the largest error allowed of each.
KINDS = {
    carry_over: 0.025,
    dip_around_an_offer: 0.025,
    holiday_run_up: 0.035,
    new_year_by_month: 0.03,
    holiday_by_hour: 0.035,
    working_days: 0.018,
    new_price: 0.04,
    compound_growth: 0.05,
    month_to_date: 0.015,
    off_season_by_day: 0.05,
    unfinished_month: 0.06,
    young_items: 0.03,
}
