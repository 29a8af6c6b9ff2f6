import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from datamodules.numerics.stacked import Ragged
from tsl.autoregression.detectors import DriftDetectors
from tsl.autoregression.drift import DriftDetector


@settings(max_examples=5)
@given(st.integers(0, 999), st.sampled_from([1, 4, 300]))
def test_detectors_in_lockstep_ring_as_single_ones_do(seed, rows_at_once):
    random = np.random.default_rng(seed)
    errors = random.normal(size=(12, 300))
    errors[::2, 150:] += 3
    errors[random.random(errors.shape) < 0.05] = np.nan
    times = np.arange(300)
    detectors = DriftDetectors.start(12)
    alarms = [[] for _ in errors]
    for rows in times.reshape(-1, rows_at_once):
        detectors, rung = detectors.advance(np.tile(rows, 12), Ragged.of(list(errors[:, rows])))
        for number, events in rung.items():
            alarms[number] += events
    for number, own in enumerate(errors):
        single, expected = DriftDetector.start().advance(times, own)
        assert alarms[number] == expected
        np.testing.assert_allclose(detectors.cusums[number], single.cusums, atol=1e-9)
    assert all(alarms[::2])
