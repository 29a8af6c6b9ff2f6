import numpy as np
import pytest

from datamodules import SeriesDataModule
from datamodules.batches.loader import Diet
from datamodules.batches.shapes import window_shape
from tests.simulate import panel_with_moves


@pytest.mark.parametrize("rows", [150, 2000])
@pytest.mark.parametrize("lags", [48, 100])
def test_a_head_with_more_lags_than_a_batch_has_windows_gets_one_run_of_them(rows, lags):
    data = SeriesDataModule(panel_with_moves(np.random.default_rng(0).normal(size=(rows, 1))))
    data.diet = Diet(windows=32, validated_windows=32, solved_windows=32)
    data.serve(window_shape(data.panel, data.options, 8, lags), "none")
    assert {len(batch.series) for batch in data.train_dataloader()} == {1}
    assert len(data.val_dataloader().cuts) == len(data.solving_sweep().cuts) == 1
