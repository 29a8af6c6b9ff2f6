"""Work on all series at once gives what a loop over the series gives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from datamodules.numerics import arrays, by_series
from datamodules.numerics.stacked import Ragged, Subset

values = st.sampled_from([np.nan, 0.0, 1.0, 2.5, -3.0, 7.0])
panels = st.lists(st.lists(values, max_size=14).map(np.array), min_size=1, max_size=8)


@given(panels, st.integers(1, 4))
def test_statistics(panel, lag):
    y = Ragged.of(panel)
    assert_allclose(by_series.mean_changes(y, lag), [arrays.mean_change(s, lag) for s in panel])
    assert_allclose(by_series.rms_moves(y), [arrays.rms_move(s) for s in panel])
    assert_array_equal(by_series.best_lags(y, lag), [arrays.best_lag(s, lag) for s in panel])
    medians = [np.median(v) if len(v := arrays.observed(s)) else np.nan for s in panel]
    assert_allclose(by_series.Ranked(y).medians(), medians)


@given(panels)
def test_scans_keep_within_each_series(panel):
    y = Ragged.of(panel)
    factors = np.linspace(0.1, 0.9, len(panel))
    levels = [arrays.running_level(s, f, 10 * f) for s, f in zip(panel, factors, strict=True)]
    assert_allclose(by_series.running_levels(y, factors, 10 * factors), np.concatenate(levels))
    filled = [arrays.filled_forward(s, 9.0) for s in panel]
    assert_array_equal(y.spans.filled_forward(y.values, 9.0), np.concatenate(filled))
    assert_array_equal(
        y.spans.accumulated(np.fmin, y.values),
        np.concatenate([np.fmin.accumulate(s) for s in panel]),
    )
    windows = np.arange(3.0 * len(panel)).reshape(-1, 3)
    moved = [np.r_[window, s][-3:] for window, s in zip(windows, panel, strict=True)]
    assert_array_equal(y.spans.latest(windows, y.values), moved)


@given(panels, st.randoms())
def test_a_state_can_be_taken_apart_and_joined(panel, random):
    present = np.array([random.random() < 0.7 for _ in panel])
    state = Subset.of_all(Ragged.of(panel).take(np.flatnonzero(present))).within(present)
    order = np.array(random.sample(range(len(panel)), len(panel)))
    cut = random.randint(0, len(panel))
    shuffled = Subset.concat([state.take(order[:cut]), state.take(order[cut:])])
    assert_array_equal(shuffled.present, present[order])
    for place, number in enumerate(order[present[order]]):
        assert_array_equal(shuffled.state.at(place), panel[number])
