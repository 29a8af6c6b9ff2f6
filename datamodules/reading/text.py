"""Text to a grid of cells: separators, comments, and columns aligned by spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log
from datamodules.reading.cells import folded, kind_of
from datamodules.writing import unescaped

SEPARATORS = ("\t", ";", ",", "|")
SAMPLE = 400  # lines
SAMPLE_CHARACTERS = 1_000_000  # fewer lines do where they are long
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/?[AV])|%\s|%$|//)")


def text_grid(text: str, expected: Sequence[str], name: str) -> tuple[pd.DataFrame, str]:
    if re.search(r"[\x01-\x08]", text[:2000]):
        raise InputError(
            f"{name}: is not a table; tsl reads CSV, text, Excel, Parquet and JSON files."
        )
    text = text.replace("\x00", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    limits.check_size(text.count("\n") - 100, limits.ROWS, "rows", name)
    declared = re.match(r'"?sep=([^"\n])"?\n', text)
    text = re.sub(r'\A"?sep=."?$|^```.*$', "", text, flags=re.MULTILINE)
    text, comments = without_comments(one_table(text, expected, name))
    if not text.strip():
        return pd.DataFrame(), ""
    lines = first_lines(text)
    try:
        separator = declared[1] if declared else likeliest_separator(lines or [""])
        if separator == " " and '"' not in text:
            grid = spaced_grid(text.split("\n"), name)
        else:
            width = max(
                map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)), default=1
            )
            limits.check_size(width, limits.COLUMNS, "columns", name)
            limits.check_size(width * text.count("\n"), 20 * limits.ROWS, "cells", name)
            grid = pd.read_csv(
                io.StringIO(text),
                sep=separator,
                names=range(width),
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            ).fillna("")
    except InputError:
        raise
    except (ValueError, csv.Error) as error:
        cause = str(error).split("C error:")[-1].strip()
        raise InputError(f"{name}: {cause}; mend the separators or quotes there.") from None
    if comments:
        log.info(f"{name}: left out {len(comments)} lines of comments.")
        name_columns(grid, comments, separator, lines[0])
    return (grid.map(unescaped) if "'" in text else grid), separator


def first_lines(text: str) -> list[str]:
    """Return a sample of whole lines: one that was cut would hide columns."""
    end = text.find("\n", SAMPLE_CHARACTERS)
    start_of_text = text if end < 0 else text[:end]
    return [line for line in start_of_text.split("\n")[:SAMPLE] if line.strip()]


def one_table(text: str, expected: Sequence[str], name: str) -> str:
    """Of tables that each follow a blank line and comments, keep the first with the named columns.

    A table that only goes on after such a break, with no header of its own, stays whole.
    """
    tables: list[str] = []
    headers: list[set[str]] = []
    for part in re.split(r"(?<=\n)(?=[ ,;\t]*\n#)", text):
        first = next(
            (line for line in io.StringIO(part) if line.strip(" ,;\t\n") and line[0] != "#"), ""
        )
        cells = {folded(cell.strip('"')) for cell in re.split(r"[,;\t|]", first)} - {""}
        is_new = bool(cells) and all(kind_of(cell) == "text" for cell in cells)
        if not tables or (is_new and headers[-1] and cells != headers[-1]):
            tables.append(part)
            headers.append(cells)
        else:
            tables[-1] += part
            headers[-1] = headers[-1] or cells
    if len(tables) == 1:
        return text
    wanted = set(map(folded, expected))
    chosen = max(
        range(len(tables)),
        key=lambda at: (len(wanted & headers[at]), len(tables[at]) * (not wanted)),
    )
    skipped = sum(table.count("\n") for table in tables[:chosen])
    log.warning(
        f"{name}: holds {len(tables)} tables; read the one from line {skipped + 1}. --target "
        "picks another by a column."
    )
    return "\n" * skipped + tables[chosen]


def without_comments(text: str) -> tuple[str, list[str]]:
    """Blank the comments that open the file, so that lines keep their numbers."""
    lines = text.split("\n", 5 * SAMPLE)
    count = next((i for i, line in enumerate(lines) if line.strip() and not COMMENT.match(line)), 0)
    comments = [re.sub(r"^\s*[#%/]+", "", line) for line in lines[:count]]
    if (
        count == 1
        and re.match(r"#[,;\t|]", lines[0])
        or count > len(lines) - count
        and re.match(r"#\w+[,;\t|]\d", lines[count - 1])
    ):
        return text, []  # a column called "#", or ids that begin with it
    return "\n" * count + "\n".join(lines[count:]) if count else text, comments


def name_columns(grid: pd.DataFrame, comments: list[str], separator: str, data: str) -> None:
    """Where `data` follows the comments at once, the last comments that fit are the header."""
    first = [cell for cell in grid.iloc[min(len(comments), len(grid) - 1)] if cell]
    if 2 * sum(kind_of(cell) == "text" for cell in first) > len(first):
        return
    found = False
    for row in reversed(range(max(0, len(comments) - 4), len(comments))):
        line = comments[row].strip()
        names = line.split() if separator == " " else line.split(separator)
        if len(names) == len(first) and not all(
            name.strip().startswith(("(", "[", "-")) for name in names
        ):
            grid.iloc[row, : len(names)] = [name.strip(' ",') for name in names]
            found = True
        elif found:
            return
    aligned = separator == " " and len(re.findall(r"\S  ", comments[-1])) > 1
    if aligned and not found and len(data.split()) == grid.shape[1]:
        ends = np.array([cell.end() for cell in re.finditer(r"\S+", data)])
        grid.iloc[len(comments) - 1] = placed(" " + comments[-1], ends)


def placed(line: str, ends: np.ndarray) -> list[str]:
    """Return the line's words, each in the column whose end is nearest."""
    cells = [""] * len(ends)
    for word in re.finditer(r"\S+", line):
        place = int(abs(ends - word.end()).argmin())
        cells[place] = f"{cells[place]} {word[0]}".strip()
    return cells


def spaced_grid(lines: list[str], name: str) -> pd.DataFrame:
    """Split at spaces. A line with too few cells, such as one of units, is placed by position."""
    rows = [line.split() for line in lines]
    width = Counter(len(row) for row in rows if row).most_common(1)[0][0]
    limits.check_size(width, limits.COLUMNS, "columns", name)
    limits.check_size(width * len(rows), 20 * limits.ROWS, "cells", name)
    full = [line for line, row in zip(lines, rows, strict=True) if len(row) == width][-SAMPLE:]
    ends = (
        pd.DataFrame([[cell.end() for cell in re.finditer(r"\S+", line)] for line in full])
        .median()
        .to_numpy()
    )
    remarks = 0
    for index, row in enumerate(rows):
        if len(row) > width and kind_of(row[0]) != "text":
            if any(kind_of(cell) == "number" for cell in row[width:]):
                raise InputError(
                    f"{name}, line {index + 1}: has more numbers than the table's {width} "
                    "columns; mend it."
                )
            rows[index], remarks = row[:width], remarks + 1
        elif row and len(row) != width:
            prose = kind_of(row[0]) == "text" and "  " not in lines[index].strip()
            rows[index] = [lines[index].strip()] if prose else placed(lines[index], ends)
    if remarks:
        log.warning(f"{name}: left out the remarks at the end of {remarks} lines.")
    widest = max(map(len, rows))
    return pd.DataFrame([row + [""] * (widest - len(row)) for row in rows], dtype=object)


def is_spaced(lines: list[str]) -> bool:
    """Say whether the later lines have one number of cells between spaces, and some are numbers."""
    rows = [line.split() for line in lines[len(lines) // 2 :]]
    width, count = Counter(map(len, rows)).most_common(1)[0]
    whole = (
        all(kind_of(line) in ("date", "number") for line in lines[-3:])
        and "  " not in lines[-1].strip()
    )
    grouped = whole and all(
        re.fullmatch(r"\d{3}([.,]\d+)?|\D+", cell) for row in rows[-3:] for cell in row[1:]
    )
    return width > 1 and len(lines) > 2 and count >= 0.6 * len(rows) and not grouped


def likeliest_separator(lines: list[str]) -> str:
    """Return the separator that gives most lines the same number of cells, two or more."""
    shares = {}
    # A long preamble must not outvote the table.
    sample = lines[len(lines) // 2 :] if len(lines) > 40 else lines
    for separator in SEPARATORS:
        try:
            widths = [len(row) for row in csv.reader(sample, delimiter=separator)]
        except csv.Error:  # the wrong separator makes a wide line one cell, too long for csv
            widths = [1]
        width, count = Counter(widths).most_common(1)[0]
        split = sum(w > 1 for w in widths) / len(widths)
        shares[separator] = split * (width > 1 or count <= len(widths) / 2)
    # Tabs and semicolons come first, because commas are also decimal marks.
    best = next(s for s in SEPARATORS if shares[s] >= 0.8 * max(shares.values()))
    if (
        best == ","
        and "," not in lines[0]
        and all(re.fullmatch(r"\s*-?[\d. ]+(,\d+)*(\.\d+)?\s*", line) for line in lines[2:])
    ):
        return "\t"  # one column, whose commas belong to its numbers
    if shares[best] < 0.4:
        return " " if is_spaced(lines) else ","
    return best
