import gc
import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, settings
from hypothesis.internal.conjecture import providers

from tsl.models.interface import FitContext

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")
# Hypothesis also draws the literals of whichever modules happen to be imported, so that even seeded
# examples would depend on the order of the tests. It has no public switch for that.
providers.is_local_module_file = lambda path: False
# A busy machine must not use up the budget of `auto`, which would change its members.
share_of_the_time = FitContext.share_of_the_time
FitContext.share_of_the_time = lambda context, share: share_of_the_time(context, 1_000 * share)
gc.set_threshold(100_000, 50, 100)  # as the command does: a full collection is slow beside torch
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # child processes share the cores with other tests
os.environ.setdefault("RAY_worker_niceness", "0")  # or other tests starve its workers


@pytest.fixture
def data_folder():
    if not os.environ.get("TSL_DATA"):
        pytest.skip("TSL_DATA does not name a folder with the benchmark files")
    return Path(os.environ["TSL_DATA"])


@pytest.fixture(scope="session")
def published_chronos():
    """The smallest published Chronos model, which is 35 MB and comes from the Hugging Face hub."""
    chronos, name = pytest.importorskip("chronos"), "amazon/chronos-bolt-tiny"
    try:
        chronos.BaseChronosPipeline.from_pretrained(name)
    except OSError:
        pytest.skip(f"{name} cannot be downloaded")
    return name


@pytest.fixture
def weights(request, model):
    """The flags that a pretrained `model` needs."""
    return (
        {"pretrained": request.getfixturevalue("published_chronos")} if model == "chronos" else {}
    )


@pytest.fixture
def shops():
    """Two daily series of 150 rows with a week, a past covariate and a future one."""
    random, days = np.random.default_rng(0), np.arange(150)
    parts = []
    for name, level in (("007", 100.0), ("b", 40.0)):
        visits, promo = random.normal(size=150), random.choice(["no", "yes"], 150)
        y = level + 5 * np.sin(2 * np.pi * days / 7) + 2 * np.roll(visits, 1) + 4 * (promo == "yes")
        y += 0.3 * random.normal(size=150).cumsum()
        dates = pd.date_range("2023-01-01", periods=150)
        parts.append(
            pd.DataFrame({"unique_id": name, "ds": dates, "y": y, "visits": visits, "promo": promo})
        )
    return pd.concat(parts, ignore_index=True)


@pytest.fixture
def guide(tmp_path, monkeypatch):
    """Work in a folder that has the files of the guide to research."""
    page = (Path(__file__).parents[1] / "docs" / "research.md").read_text("utf-8")
    for name, content in re.findall(r"This is `(.+?)`:\s+```\w+\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(content, "utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def command(capsys):
    """Run the `tsl` command in this process; return its exit code, stdout and stderr."""
    from tsl.cli import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
