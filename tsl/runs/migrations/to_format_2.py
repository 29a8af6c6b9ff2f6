"""Format 2 only added fields. These values make a run of format 1 forecast as it did."""

import math
from typing import Any

from tsl.runs.codec import Record, remade

NO_LIMITS = Record("Limits", {"floor": "none", "ceiling": "none"})
ADDED: dict[str, dict[str, Any]] = {
    "Calibration": {"below": None, "power": 0.0, "skill": 1.0},
    "Clock": {"month_days": ()},
    "Cursor": {"extent": None, "screen": None, "memory": None, "watch": None},
    "Edge": {"recent": ()},
    "Encoding": {"low": -math.inf, "high": math.inf, "blank": False},
    "Engine": {"online": None, "limits": NO_LIMITS, "period": 1, "peaks": None},
    "Layout": {"whole_ids": False, "codes": {}, "shape": "columns", "unused": ()},
    "Neural": {"early": None},
    "Normaliser": {"period": 1},
    "Outcome": {"bounds": None, "events": (), "mase": (math.nan, math.nan)},
    "Schema": {"holidays": None},
    "Shape": {"period": 1, "window": 0, "wide": False},
    "Sizes": {"window": 0},
    "Stack": {"absent": {}},
    "Stream": {"young": {}},
    "Tracker": {"below": None, "size": 0.0, "growth": 0.0, "memory": 0.03},
}


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    return remade(content, lambda tag, fields: Record(tag, ADDED.get(tag, {}) | fields))
