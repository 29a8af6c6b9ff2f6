import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from tsl import Forecaster

HOSTILE = "<script>document.title='ran'</script>$\\frac$"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The report on 1,000 series, of which the worst has a hostile name."""
    y = np.random.default_rng(0).normal(size=(1000, 60))
    y[0, 48:] = 5 * np.arange(12) ** 2
    names = [HOSTILE, *map(str, range(999))]
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat(names, 60),
            "ds": np.tile(np.arange(60), 1000),
            "<b>y</b>": y.ravel(),
        }
    )
    folder = tmp_path_factory.mktemp("run")
    Forecaster("moving-average", window=9, order=0).fit(frame, out=folder)
    return folder / "report.html"


def test_the_report_is_small_and_needs_nothing_else(report):
    html = report.read_text("utf-8")
    assert len(html) < 1_500_000
    assert html.index("test MSE") < html.index("<img")
    assert {source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', html)} == {"data:"}


def test_in_a_browser_names_stay_text_and_the_worst_series_comes_first(report, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on PATH")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    ).split()
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run(
        [browser, *flags, "--dump-dom", report.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    assert "<title>Forecast report</title>" in dom
    assert "<script" not in dom
    assert "&lt;b&gt;y&lt;/b&gt;" in dom
    shown, folded = dom.split("worst first")[1].split("<details>")
    assert re.search("<td>(.*?)</td>", shown)[1].startswith("&lt;script&gt;")
    assert (shown.count("<tr><td>"), folded.count("<tr><td>")) == (20, 980)
