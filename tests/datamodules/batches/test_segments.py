import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from datamodules import SeriesDataModule
from datamodules.batches import normalisation
from datamodules.batches.loader import Sweep
from datamodules.batches.normalisation import TRANSFORMS, WINDOW, Normaliser


@pytest.mark.parametrize("kind", TRANSFORMS)
@given(cut=st.integers(1, 79), seed=st.integers(0, 99))
def test_a_normalisation_resumes_from_its_tail(kind, cut, seed):
    y = np.random.default_rng(seed).normal(size=80).cumsum()
    y[[5, 40, 41]] = np.nan
    normaliser = Normaliser(kind, 1.0, 2.0, 1.0, 0.3)
    whole = normaliser.extend(None, y)
    resumed = normaliser.extend(normaliser.extend(None, y[:cut]).tail(WINDOW), y[cut:])
    np.testing.assert_allclose(resumed.loc[cut - 81 :], whole.loc[cut:])
    np.testing.assert_allclose(resumed.scale[cut - 81 :], whole.scale[cut:])


def test_the_window_follows_its_formula_and_has_a_floor():
    y = np.r_[np.random.default_rng(0).normal(size=60), np.ones(200)]
    levels = Normaliser("window", 0.0, 1.0, 1.0, 1.0).extend(None, y)
    a, b, t = normalisation.LOC_WEIGHT, normalisation.SCALE_WEIGHT, 50
    assert levels.loc[t] == pytest.approx(
        a * y[t - WINDOW : t].mean() + (1 - a) * levels.loc[t - WINDOW]
    )
    assert levels.scale[t] == pytest.approx(
        b * y[t - WINDOW : t].std() + (1 - b) * levels.scale[t - WINDOW]
    )
    assert levels.scale.min() >= normalisation.SCALE_FLOOR


@given(st.lists(st.integers(30, 200), min_size=1, max_size=3), st.integers(1, 3))
def test_processes_score_each_observed_target_once(lengths, world):
    parts = [
        pd.DataFrame({"unique_id": f"s{i}", "y": np.sin(range(n))}) for i, n in enumerate(lengths)
    ]
    frame = pd.concat(parts)  # with no times, each series is split by its own length
    frame.loc[9, "y"] = np.nan
    data = SeriesDataModule(frame, transform="diff", horizon=2)
    stops = data.validation_starts
    sweeps = [Sweep(data.segments, 0 * stops, stops, rank, world) for rank in range(world)]
    batches = [batch for sweep in sweeps for batch in sweep]
    rows = np.concatenate([batch.row[batch.scored[..., 0]] for batch in batches])
    starts = data.segments.offset
    expected = [
        start + j
        for start, n in zip(starts, lengths, strict=False)
        for j in range(1, int(0.6 * n))
        if j != 9
    ]
    assert sorted(rows) == expected
    # The second step of the last training row lies in validation.
    assert sum(int(batch.scored[..., 1].sum()) for batch in batches) == len(expected) - len(lengths)
