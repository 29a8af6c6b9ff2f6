"""Bring a stored tree of plain values up to date, one format at a time.

A step imports no live class and no live constant, so nothing that changes later can break it.
`folders` has what older formats kept beside the archive, and `results` their scores.
"""

from collections.abc import Callable
from typing import Any

from tsl.format import FORMAT_VERSION
from tsl.runs.migrations import (
    to_format_2,
    to_format_3,
    to_format_4,
    to_format_5,
    to_format_6,
    to_format_7,
)

STEPS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    2: to_format_2.migrated,
    3: to_format_3.migrated,
    4: to_format_4.migrated,
    5: to_format_5.migrated,
    6: to_format_6.migrated,
    7: to_format_7.migrated,
}


def up_to_date(content: dict[str, Any], version: int) -> dict[str, Any]:
    for target in range(version + 1, FORMAT_VERSION + 1):
        content = STEPS[target](content)
    return content
