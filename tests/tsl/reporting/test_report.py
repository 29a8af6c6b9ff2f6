import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from tsl import Forecaster

HOSTILE = "</script><b><script>document.title='ran'</script>$\\frac$"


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


def test_the_report_needs_nothing_else(report):
    page = report.read_text("utf-8")
    html = page.split("<script")[0]
    assert len(page) < 10_000_000
    assert "seasonal Naive" in html.split("<img")[0]
    assert {source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', html)} <= {"data:"}


def test_in_a_notebook(shops):
    model = Forecaster("theta", horizon=3).fit(shops)
    traces = {trace.name: trace for trace in model.plot("b").data}
    assert list(traces["forecast"].y) == model.predict().forecast[3:].tolist()
    assert "seasonal Naive" in model._repr_html_()
    assert len(model._repr_html_()) < 100_000
    assert repr(model.summary()) == str(model.summary())


def test_search_zoom_and_hover_in_a_browser_with_no_network(report):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        page = (
            playwright.chromium.launch(executable_path=browser).new_context(offline=True).new_page()
        )
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.goto(report.as_uri())
        assert page.inner_text(".series td") == page.inner_text(".chosen") == HOSTILE
        assert (page.title(), page.locator(".series b").count()) == ("Forecast report", 0)
        page.fill("input", "998")
        assert (page.inner_text(".chosen"), page.locator(".series tbody tr").count()) == ("998", 1)
        page.locator(".chart").scroll_into_view_if_needed()
        box = page.locator(".chart .nsewdrag").bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        page.mouse.move(x, y)
        assert "actual" in page.locator(".chart .hoverlayer .legend").text_content()
        span = "(([a, b]) => b - a)(document.querySelector('.chart').layout.xaxis.range)"
        before = page.evaluate(span)
        page.mouse.down()
        page.mouse.move(x + 100, y, steps=5)
        page.mouse.up()
        page.wait_for_function(f"{span} < {before / 3}")
        assert errors == []
