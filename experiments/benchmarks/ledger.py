"""Results that are written as they come, so that a benchmark continues where it stopped."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd


class Ledger:
    """A folder with one small JSON file for each finished measurement."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def record(self, key: dict[str, Any], measure: Callable[[], dict[str, Any]]) -> None:
        """Run `measure` unless its result is already there."""
        path = self.folder / (re.sub(r"\W+", "-", " ".join(map(str, key.values()))) + ".json")
        if not path.exists():
            line = json.dumps(key | measure())
            path.with_suffix(".part").write_text(line)
            path.with_suffix(".part").replace(path)
            print(line, flush=True)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame([json.loads(p.read_text()) for p in sorted(self.folder.glob("*.json"))])
