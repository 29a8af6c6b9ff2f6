"""A small network that gives the quantiles of each row of the table. It runs without torch."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from tsl.models.tabular.model import Inputs, Learner
from tsl.uncertainty.quantiles import MEDIAN

HARMONICS = 4
SOFT_RANGE = 2.0  # beyond this, an input grows only by its logarithm


def encoded(inputs: Inputs, sometimes_missing: IntArray) -> Array:
    """Return tamed values, marks for the missing ones, and the calendar as waves."""
    missing = np.isnan(inputs.columns)
    values = SOFT_RANGE * np.arcsinh(np.where(missing, 0, inputs.columns) / SOFT_RANGE)
    angles = 2 * np.pi * inputs.phases[..., None] * np.arange(1, HARMONICS + 1, dtype=np.float32)
    angles = angles.reshape(len(values), -1)
    parts = [values, missing[:, sometimes_missing], np.sin(angles), np.cos(angles)]
    return np.hstack(parts, dtype=np.float32)


@dataclass(frozen=True)
class Layer:
    weight: Array  # (inputs, outputs)
    bias: Array


@dataclass(frozen=True)
class QuantileNetwork(Learner):
    sometimes_missing: IntArray
    layers: tuple[Layer, ...]

    def quantiles(self, inputs: Inputs) -> Array:
        values = encoded(inputs, self.sometimes_missing).astype(float)
        *hidden, readout = self.layers
        for layer in hidden:
            values = np.maximum(values @ layer.weight + layer.bias, 0)
        outputs = values @ readout.weight + readout.bias
        # The first output is the median. The others are the gaps between quantiles, so none cross.
        ladder = np.c_[np.zeros(len(outputs)), np.logaddexp(outputs[:, 1:], 0).cumsum(axis=1)]
        return outputs[:, :1] + ladder - ladder[:, MEDIAN, None]

    def describe(self) -> str:
        return f"a quantile network of width {len(self.layers[0].bias)}"
