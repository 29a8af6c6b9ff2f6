"""`auto`'s weights: those of its prior, until the held-out quantile loss clearly says otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from datamodules.numerics.arrays import Array, BoolArray
from datamodules.numerics.by_series import first_nonzero, mean_changes
from datamodules.series.rows import Origins, Rows
from datamodules.series.split import Split
from tsl.models.interface import Model, run_from_start
from tsl.uncertainty.calibration import TRAINED
from tsl.uncertainty.quantiles import PROBABILITIES, stretched, stretched_loss

FACTORS = 1.15 ** np.arange(-4, 13)  # by which the members' quantiles may be stretched
STIFFNESS = 30.0  # the log-likelihood that a move of all the weight to one member costs, about
MOST_EVIDENCE = 90.0  # that further series can add, since they share their shocks
FAR_WORSE = 1.3  # times the best member's loss
FEW = 30  # independent forecasts
LUCK = 5  # and so few, that far worse may be bad luck
MOST_TRUST = 0.5  # in the held-out stretch: however many the errors, they are of one period
PRIOR_ERRORS = 10  # that the usual stretch counts as
HOPELESS = 10  # a member with this many times the best one's loss is out, however few the rows
LARGEST_ERROR = 1e6  # stands for a forecast that is not a number
ROUNDING = 0.1  # of the loss's corner, in mean errors, which lets it be minimised by its gradient
# The h steps of a forecast count as about one error, and forecasts from h ** 0.75 origins in a row
# as about one forecast, since they overlap.
OVERLAP_POWER = 1.75
SCORED = slice(1, -1, 2)  # of the probabilities: 0.1, 0.3, ..., 0.9


@dataclass(frozen=True)
class Scored:
    """One member's held-out forecasts, in each series' seasonal changes."""

    errors: Array  # (forecasts,)
    offsets: Array | None  # (forecasts, probabilities): its quantiles less its point


@dataclass(frozen=True)
class ValidationSample:
    """The held-out origins that members are judged at."""

    panel: Rows
    split: Split
    period: int
    stride: int

    def origins(self) -> Origins:
        return self.panel.origins_from(self.split.validation_starts(self.panel), self.stride)

    def scored(self, model: Model) -> Scored:
        panel = self.panel
        forecast = run_from_start(model, panel, self.origins()).forecast
        changes = mean_changes(panel.values, self.period)
        units = first_nonzero(changes, self.split.usual_moves(panel))
        targets = panel.targets(forecast.origins)
        origins, steps = np.nonzero(~np.isnan(targets))
        units = units[forecast.series[origins]]
        errors = (targets - forecast.point)[origins, steps] / units
        finite = np.nan_to_num(errors, nan=LARGEST_ERROR).clip(-LARGEST_ERROR, LARGEST_ERROR)
        if forecast.offsets is None:
            return Scored(finite, None)
        offsets = forecast.offsets[origins, steps, SCORED] / units[:, None]
        return Scored(finite, np.nan_to_num(offsets))

    def independent_forecasts(self) -> Array:
        """Return about how many each series has."""
        panel = self.panel
        held_out = panel.values.between(self.split.validation_starts(panel), panel.lengths)
        origins_of_row = np.minimum(held_out.spans.place + 1, panel.horizon)
        counts = held_out.spans.sums(origins_of_row * ~np.isnan(held_out.values))
        return np.minimum(counts / panel.horizon**OVERLAP_POWER, self.origins().lengths)


@dataclass(frozen=True)
class Evidence:
    errors: Array  # (forecasts, members)
    offsets: Array  # (forecasts, probabilities): the spread that the members' points are given
    counts: Array  # of independent forecasts, by series

    @classmethod
    def of(cls, members: Sequence[Scored], counts: Array, stretch: float) -> "Evidence":
        errors = np.stack([member.errors for member in members], axis=1)
        offered = [member.offsets for member in members if member.offsets is not None]
        no_spread = np.zeros((len(errors), len(PROBABILITIES[SCORED])))
        return cls(
            errors,
            stretched(np.mean(offered, axis=0), stretch) if offered else no_spread,
            counts,
        )

    def __add__(self, other: "Evidence") -> "Evidence":
        errors = np.r_[self.errors, other.errors]
        return Evidence(
            errors, np.r_[self.offsets, other.offsets], np.r_[self.counts, other.counts]
        )

    def among(self, kept: BoolArray) -> "Evidence":
        return Evidence(self.errors[:, kept], self.offsets, self.counts)

    def loss(self, weights: Array, corner: float = 0.0) -> tuple[float, Array]:
        """Return the mean quantile loss of the weighted sum, and its gradient."""
        if not len(self.errors):
            return 1.0, np.zeros(len(weights))
        misses = (self.errors @ weights)[:, None] - self.offsets
        sizes = np.sqrt(misses**2 + (corner + 1e-12) ** 2)
        lean = PROBABILITIES[SCORED] - 0.5
        slopes = (misses / sizes) @ np.full(len(lean), 0.5 / len(lean)) + lean.mean()
        loss = (0.5 * sizes.sum() + (misses @ lean).sum()) / misses.size
        return float(loss), slopes @ self.errors / len(slopes)

    def stretch(self, weights: Array) -> float:
        """Return by how much the members' quantiles are too narrow for the weighted sum."""
        if not self.offsets.any():
            return TRAINED.stretch
        median = self.offsets[:, self.offsets.shape[1] // 2, None]
        misses = (self.errors @ weights)[:, None] - median
        reaches = (self.offsets - median) / TRAINED.stretch
        losses = [stretched_loss(misses, reaches, f, PROBABILITIES[SCORED]) for f in FACTORS]
        trust = MOST_TRUST * self.counts.sum() / (self.counts.sum() + PRIOR_ERRORS)
        return float(FACTORS[np.argmin(losses)] ** trust * TRAINED.stretch ** (1 - trust))

    def losses_alone(self) -> Array:
        return np.array([self.loss(alone)[0] for alone in np.eye(self.errors.shape[1])])

    def weights(self, prior: Array) -> Array:
        """Minimise n log(loss) + STIFFNESS |w - prior|^2 on the simplex."""
        alone = self.losses_alone()
        hopeful = alone < HOPELESS * alone.min()
        count = 1 / (1 / (self.counts.sum() + 1e-9) + 1 / (MOST_EVIDENCE + self.counts.max()))
        pull = STIFFNESS / count
        # Few forecasts cannot move the weights far, but they do show a member that is far worse.
        power = 3 * FEW / (FEW + count) * count / (count + LUCK)
        doubt = np.minimum(FAR_WORSE * alone.min() / alone, 1) ** power
        prior = prior * doubt * hopeful / ((prior * doubt) @ hopeful)

        def cost(weights: Array) -> tuple[float, Array]:
            loss, gradient = self.loss(weights, ROUNDING * alone.min())
            away = weights - prior
            return np.log(loss) + pull * (away @ away), gradient / loss + 2 * pull * away

        start = prior * (alone.min() / alone) ** 4
        best = minimize(
            cost,
            start / start.sum(),
            jac=True,
            method="SLSQP",
            bounds=[(0, float(possible)) for possible in hopeful],
            constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
            tol=1e-10,
        ).x
        return np.maximum(best, 0).round(4)
