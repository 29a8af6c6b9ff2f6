"""The causes that a panel has, each with the terms that are worth trying for it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.errors import InputError, some
from datamodules.series.clock import DAY, MONTH, YEAR, Clock
from datamodules.series.covariates import Encoding, holds_still
from datamodules.series.holidays import Holidays
from datamodules.series.rows import Rows
from datamodules.series.schema import Schema
from datamodules.series.usual import OFF, blocks_of
from tsl.models.responses.terms import (
    FORESEEN,
    AroundHoliday,
    ByHour,
    DayCounts,
    Lags,
    OwnRow,
    Source,
    Term,
)

# A response is a broken line, whose knots grow sparser with the distance. It is taken on stretch by
# stretch; the first and the last knot of each are its zeros.
STRETCHES = ((0, 1, 2, 3, 5), (3, 5, 8, 12), (8, 12, 17, 24, 32))
DELAYS = (3, 4, 5, 6, 7, 8, 12)  # row by row, for a covariate that acts sharply some days later
NEAR_A_HOLIDAY = ((1, 2, 3, 5), (1, 2, 3, 5, 8, 12))
AROUND = (-2, -1, 0, 1, 2)
ROWS_PER_LAG = 6  # that a series needs for each row that a covariate's response reaches
KNOTS_PER_ROW = 4  # of a holiday's response, where a row is several days long
WIDEST_SPACING = 7  # days
FURTHEST_DAY = 40
LOWEST_SHARE = 0.1  # of its highest value, that a price falls to
WORKDAYS = (0, 1, 2, 3, 4)
WEEKEND = (5, 6)


@dataclass(frozen=True, eq=False)
class Cause:
    name: str
    plain: Term | None  # what the models learn of it by themselves
    further: tuple[Term, ...] = ()  # and what they cannot
    sign: int = 0  # of all its effects, if the user has said so
    positive: bool = False  # a number that is, like a price, always above zero
    everywhere: bool = True  # its plain term is in the regression even without evidence
    planned: bool = True  # or it is measured, as the weather is
    hides: tuple[int, ...] = ()  # future columns, from the models, if it is taken out
    # Only tried after a further term, or one holiday would get the run-up of the next.
    later: tuple[Term, ...] = ()

    @property
    def terms(self) -> list[Term]:
        return [term for term in (self.plain, *self.further, *self.later) if term]


def mirrored(knots: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-knot for knot in reversed(knots))


def acting_column(encoding: Encoding) -> int | None:
    """Return the place of a covariate's number, or of its label that means "on", if it has one."""
    if encoding.mean is not None:
        return 0
    on = [place for place, label in enumerate(encoding.categories) if str(label) not in OFF]
    return on[0] if len(on) == 1 else None


def signed_columns(schema: Schema, signs: Mapping[str, int]) -> tuple[int, ...]:
    """Return all columns of the covariates that `--monotone` names."""
    blocks = {encoding.name: (encoding, columns) for encoding, columns in blocks_of(schema.future)}
    found: list[int] = []
    for name in signs:
        if name not in blocks:
            known = f"which has {some(blocks)}" if blocks else "which has none"
            raise InputError(f'--monotone: "{name}" is not in --future, {known}; add it there.')
        encoding, columns = blocks[name]
        if acting_column(encoding) is None:
            raise InputError(
                f'--monotone: "{name}" has labels ({some(encoding.categories, 3)}), which have no '
                "order; give it as a number, or as yes and no."
            )
        found += range(columns.start, columns.stop)
    return tuple(found)


def covariate_cause(
    encoding: Encoding, columns: range, rows: Rows, clock: Clock, sign: int, in_logs: bool
) -> Cause:
    own_row = OwnRow(tuple(columns))
    place = acting_column(encoding)
    if place is None or (encoding.compass and not sign):
        return Cause(encoding.name, own_row)
    column = columns.start + place
    values = np.unique(rows.future[:, column])
    is_flag = len(values) <= 2
    positive = not is_flag and is_like_a_price(encoding, column, rows)
    is_power = positive and in_logs
    source = Source(column, encoding.deviation / (encoding.mean or 1) if is_power else 0.0)
    longest = int(rows.lengths.max()) // ROWS_PER_LAG
    lags = [knots for knots in STRETCHES if knots[-2] <= longest]
    # People act ahead of a plan, which holds for a while, and not ahead of the weather.
    is_planned = holds_still(rows.future[:, column])
    leads = [mirrored(knots) for knots in lags if is_planned and knots[-1] <= FORESEEN]
    further: list[Term] = [Lags(source, knots) for knots in lags + leads]
    further += [Lags(source, DELAYS)] * (DELAYS[-2] <= longest)
    if is_flag and has_hours(clock):
        further.append(ByHour(column, float(values[0]), WORKDAYS + WEEKEND))
    is_coded = encoding.mean is not None and bool(encoding.categories)  # as weekdays are
    if is_coded and not sign and not (positive and is_planned):
        return Cause(encoding.name, own_row, tuple(further), planned=is_planned)
    return Cause(
        encoding.name, Lags(source, (-1, 0, 1)), tuple(further), sign, positive, planned=is_planned
    )


def is_like_a_price(encoding: Encoding, column: int, rows: Rows) -> bool:
    """Say whether it is above zero throughout, and in the usual series never comes near."""
    if encoding.mean is None or encoding.known_range[0] <= 0:
        return False
    numbers = encoding.number_of(rows.future[:, column])
    return bool(np.median(rows.steps.minima(numbers) / rows.steps.maxima(numbers)) > LOWEST_SHARE)


def has_hours(clock: Clock) -> bool:
    return clock.dated and clock.step < DAY


def holiday_causes(holidays: Holidays, first_column: int, clock: Clock) -> Iterator[Cause]:
    """The first two columns count any holiday, and those at a weekend."""
    any_holiday = OwnRow((first_column, first_column + 1))
    by_hour = [ByHour(first_column, 0.0, days) for days in (WORKDAYS, WEEKEND) if has_hours(clock)]
    # A month's count of holidays is too like its season for the models to tell them apart. So once
    # a holiday has a response there, they are shown none.
    columns = range(first_column, first_column + len(holidays.columns))
    hides = tuple(columns) if clock.day_of_month else ()
    if hides:
        yield Cause("holidays", None, (any_holiday,), hides=hides)
    else:
        yield Cause("holidays", any_holiday, tuple(by_hour))
    spacing = min(-(-clock.step // (KNOTS_PER_ROW * DAY)), WIDEST_SPACING)
    near = on_both_sides(NEAR_A_HOLIDAY + (AROUND,) * (spacing > 1), spacing)
    far = on_both_sides(STRETCHES[1:], spacing)
    for place, name in enumerate(holidays.names):
        plain = None if hides else AroundHoliday(place, AROUND)
        further = tuple(AroundHoliday(place, knots) for knots in near)
        later = tuple(AroundHoliday(place, knots) for knots in far)
        yield Cause(name, plain, further, everywhere=False, hides=hides, later=later)


def on_both_sides(stretches: Sequence[tuple[int, ...]], spacing: int) -> list[tuple[int, ...]]:
    spaced = [tuple(spacing * knot for knot in knots) for knots in stretches]
    within_reach = [knots for knots in spaced if knots[-1] <= FURTHEST_DAY]
    return list(dict.fromkeys([*within_reach, *map(mirrored, within_reach)]))


def calendar_causes(clock: Clock) -> Iterator[Cause]:
    if (clock.day_of_month or clock.month_days) and clock.step < YEAR:
        counts = [DayCounts((WORKDAYS, WEEKEND))]
        if clock.step <= MONTH:  # a quarter has nearly the same count of each weekday
            counts.append(DayCounts(tuple((weekday,) for weekday in WORKDAYS + WEEKEND)))
        yield Cause("the count of each kind of day", None, tuple(counts))


def covariate_causes(
    schema: Schema, rows: Rows, signs: Mapping[str, int], in_logs: bool
) -> Iterator[Cause]:
    first_holiday = 0
    for encoding, columns in blocks_of(schema.future):
        first_holiday = columns.stop
        if columns.stop > columns.start:
            sign = signs.get(encoding.name, 0)
            yield covariate_cause(
                encoding, range(columns.start, columns.stop), rows, schema.clock, sign, in_logs
            )
    if schema.holidays and schema.clock.step < YEAR:
        yield from holiday_causes(schema.holidays, first_holiday, schema.clock)
