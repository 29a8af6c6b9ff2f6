"""Which columns tell the series apart, and the ids that they give."""

import re
from collections import defaultdict
from itertools import combinations

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.options import Names
from datamodules.reading.cells import as_text
from datamodules.reading.files import (
    Table,
    folded,
)
from datamodules.reading.numbers import kind_of_column, matches, sample
from datamodules.reading.time_columns import (
    holds_durations,
)

ID_NAMES = ("unique id", "series id", "item id", "series", "id")
RARE_TWIN = 0.5  # of the rows of the commonest id that is spelled almost alike
SPARSE = 0.2  # of the times, for each would-be series
STRAY_BLANKS = 0.1  # of an id's cells; so few are a fault, which gets a message
JOINT_FILL = 0.5  # and for a series that several columns name, where chance has more room
JOINT_COLUMNS = 6
JOINT_TIMES = 60
CODE = r"[^.,]+(\.0)?"  # anything but a number with decimals


def id_columns(
    table: Table, named: Names, times: pd.Series | None, taken: set[str], merging: bool = False
) -> tuple[str, ...]:
    if named is not None:
        return table.columns(named, "id")
    frame = table.frame
    free = [column for column in frame.columns if column not in taken]
    by_name = {folded(column): column for column in free}
    if "unique id" in by_name:
        return (by_name["unique id"],)
    if times is not None and not times.duplicated().any():
        free = [by_name[name] for name in ID_NAMES if name in by_name]
    groups = [c for c in free if frame[c].nunique() <= len(frame) / 2]
    if not groups:
        return ()
    for name in ID_NAMES:
        if by_name.get(name) in groups:
            return (by_name[name],)
    groups = [c for c in groups if can_name_series(frame[c])]
    texts = [c for c in groups if kind_of_column(frame[c]) == "text" and frame[c].nunique() > 1]
    if times is None:  # with no times, a series is a block of rows
        blocks = [c for c in texts if (frame[c] != frame[c].shift()).sum() == frame[c].nunique()]
        return tuple(blocks[:1])
    return ids_by_repeats(table, groups, texts, times, merging)


def can_name_series(column: pd.Series) -> bool:
    """A duration cannot, nor can a field that stands only on some lines of an order."""
    blanks = (as_text(sample(column, 1_000)) == "").mean()
    return blanks <= STRAY_BLANKS and not holds_durations(column)


def ids_by_repeats(
    table: Table, groups: list[str], texts: list[str], times: pd.Series, merging: bool
) -> tuple[str, ...]:
    """Return those of the `groups` that tell apart the rows of one time, `texts` before codes."""
    frame = table.frame

    def is_sparse(column: str) -> bool:
        return len(frame) < SPARSE * frame[column].nunique() * times.nunique()

    def repeats(columns: list[str]) -> int:
        return int(frame[columns].assign(**{"": times}).duplicated().sum())

    codes = [c for c in groups if c not in texts and matches(frame[c], CODE)]
    in_order = [c for c in groups if c in texts + codes]
    repeated = repeats([])
    few = repeated / 10  # an id explains nearly all repeated times; the rest get a message
    for candidates in (texts, codes):
        explaining = [c for c in candidates if repeats([c]) <= few]
        explaining = [c for c in explaining if (as_text(frame[c]) != "").all()] or explaining
        if not explaining:
            continue
        # In lines of orders, a product that sells on few days is no series.
        if merging and all(map(is_sparse, explaining)):
            log.warning(
                f"{table.name}: merged over all of {some(explaining)}; --id keeps them apart."
            )
            return ()
        best = min(sorted(explaining), key=lambda column: frame[column].nunique())
        # Amounts can tell the rows of a time apart too, but each comes at few times.
        if candidates is codes and is_sparse(best):
            if repeated < SPARSE * len(frame):  # such as the hour that clocks repeat
                return ()
            return joint_ids(frame[in_order], times) or (best,)
        return (best,)
    labels = [c for c in texts if repeats([c]) < repeated]
    if len(labels) > 1 and repeats(labels) <= few:
        return tuple(labels)
    return () if merging else joint_ids(frame[in_order], times)


def joint_ids(frame: pd.DataFrame, times: pd.Series) -> tuple[str, ...]:
    """Return the two or three columns that together make the fewest series, each with many rows."""
    if frame.shape[1] < 2:
        return ()
    sampled = times.isin(times.drop_duplicates().head(JOINT_TIMES))
    codes = frame[sampled].apply(lambda column: pd.factorize(column)[0])
    moments = pd.factorize(times[sampled])[0]
    fewest_values = codes.nunique().nsmallest(JOINT_COLUMNS).index
    columns = [column for column in frame.columns if column in fewest_values]
    counts = {}
    for together in (*combinations(columns, 2), *combinations(columns, 3)):
        series = codes.groupby(list(together)).ngroup()
        distinct = not pd.Series(series.to_numpy() * len(codes) + moments).duplicated().any()
        if distinct and len(codes) >= JOINT_FILL * series.nunique() * (moments.max() + 1):
            counts[together] = series.nunique()
    return min(counts, key=counts.__getitem__, default=())


def series_ids(table: Table, columns: tuple[str, ...]) -> pd.Series:
    """Return each row's id, as a categorical whose categories are in order."""
    frame = table.frame[list(columns)]
    # Ids come in runs, so only the first row of each needs reading.
    filled = (ids.fillna("") if ids.dtype == object else ids for _, ids in frame.items())
    changes = [
        pd.array(ids.array[1:] != ids.array[:-1], "boolean").to_numpy(bool, na_value=True)
        for ids in filled
    ]
    starts = np.flatnonzero(np.r_[True, np.any(changes, axis=0)])
    first, *rest = (as_text(frame[column].iloc[starts]) for column in columns)
    if (first == "").any():
        raise InputError(
            f'{table.name}, line {(first == "").idxmax()}: column "{columns[0]}" is empty, so the '
            "row belongs to no series; fill it in."
        )
    for part in rest:
        first = first + "/" + part
    return pd.Series(pd.Categorical(first).repeat(np.diff(starts, append=len(frame))), frame.index)


def spelling_of(name: str) -> str:
    """Return what is left of an id without its case, width, punctuation and a spreadsheet's zeros.

    >>> spelling_of("Shop-A 1.10"), spelling_of("007"), spelling_of("7.0")
    ('shopa1.10', '7', '7')
    """
    if whole := re.fullmatch(r"0*(\d+?)(\.0+)?", name):
        return whole[1]
    # Between digits a mark keeps its meaning: 1.10 is not 11.0.
    return re.sub(r"(?<!\d)[\W_]+(?!\d)|(?<=[^\W\d])[\W_]+|(?<=\d)[\W_]+(?!\d)", "", folded(name))


def note_near_twins(ids: pd.Series, where: str) -> None:
    """Tell of an id that differs from a common one only by case, width or punctuation."""
    counts = ids.value_counts()
    if counts.min() > RARE_TWIN * counts.max():
        return
    spellings = defaultdict(list)
    for name, rows in counts.items():
        spellings[spelling_of(name)].append((name, rows))
    twins = [
        f'"{name}" beside "{common}"'
        for (common, most), *others in spellings.values()
        for name, rows in others
        if 0 < rows <= RARE_TWIN * most
    ]
    if twins:
        shown = ", ".join(twins[:3])
        log.warning(f"{where}: has {shown}. Each is a series of its own; mend the file if not.")
