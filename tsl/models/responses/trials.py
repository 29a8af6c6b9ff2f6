"""Try a term beside those that were chosen, on rows that the fit never saw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.numerics.ridge import ridge
from tsl.models.responses.causes import Cause
from tsl.models.responses.pooling import Folds, Sums
from tsl.models.responses.terms import Term

ELSEWHERE = 0.5  # of the gain that is asked for, outside the best stretch of time


@dataclass(frozen=True)
class Prior:
    """Of a term's largest effect, in deviations of the series' white moves."""

    size: float
    spread: float  # between series


OF_ONE_SERIES = (Prior(20.0, 1e-3), Prior(3.0, 1e-3), Prior(0.5, 1e-3))
OF_A_PANEL = (Prior(20.0, 1.5), Prior(20.0, 8.0), Prior(3.0, 0.3), Prior(3.0, 0.01))


@dataclass(frozen=True, eq=False)
class Candidate:
    cause: Cause
    term: Term
    regressors: Array  # (series, rows, columns): white, and over each series' deviation
    scale: float  # turns a `Prior` into that of a coefficient
    prior: Prior

    @property
    def width(self) -> int:
        return self.regressors.shape[-1]

    @property
    def is_further(self) -> bool:
        return self.term is not self.cause.plain

    def promise(self, errors: Array) -> float:
        """Return the squares that it explains alone, less those that it would by chance."""
        sums = Sums.of(self.regressors, errors)
        penalty = (self.scale * self.prior.size) ** -2
        apart = sums.gains(ridge(sums.gram, sums.cross, penalty)).sum()
        together = sums.gains(ridge(sums.gram.sum(axis=0), sums.cross.sum(axis=0), penalty)).sum()
        chance = self.width * np.sum(errors**2) / max(int(np.count_nonzero(errors)), 1)
        return float(max(apart - len(errors) * chance, together - chance))


def by_column(chosen: Sequence[Candidate], value: Callable[[Candidate], float]) -> Array:
    return np.repeat([value(one) for one in chosen], [one.width for one in chosen])


def sizes_of(chosen: Sequence[Candidate]) -> Array:
    return by_column(chosen, lambda one: one.scale * one.prior.size)


def spreads_of(chosen: Sequence[Candidate]) -> Array:
    return by_column(chosen, lambda one: one.scale * one.prior.spread)


def regressors_of(chosen: Sequence[Candidate]) -> Array:
    return np.concatenate([one.regressors for one in chosen], axis=-1)


@dataclass(frozen=True)
class Regression:
    """Of the white moves on some terms."""

    chosen: tuple[Candidate, ...]
    parts: tuple[Array, ...]  # (series, rows): what each explains
    errors: Array

    @classmethod
    def of(cls, chosen: Sequence[Candidate], target: Array) -> "Regression":
        if not chosen:
            return cls((), (), target)
        sums = Sums.of(regressors_of(chosen), target)
        spreads = spreads_of(chosen)
        own = sums.own(sums.shared(sizes_of(chosen), spreads), spreads)
        by_term = np.split(own, np.cumsum([one.width for one in chosen])[:-1], axis=1)
        pairs = zip(chosen, by_term, strict=True)
        parts = tuple((one.regressors @ values[..., None])[..., 0] for one, values in pairs)
        return cls(tuple(chosen), parts, target - sum(parts))

    @property
    def with_further_terms(self) -> list[Cause]:
        return [one.cause for one in self.chosen if one.is_further]

    def has(self, term: Term) -> bool:
        return any(one.term is term for one in self.chosen)

    def terms_of(self, cause: Cause) -> list[Candidate]:
        return [one for one in self.chosen if one.cause is cause]

    def without(self, cause: Cause) -> Array:
        """Return the errors that the other causes leave."""
        pairs = zip(self.chosen, self.parts, strict=True)
        return self.errors + sum(part for one, part in pairs if one.cause is cause)


@dataclass(frozen=True)
class Trial:
    candidate: Candidate  # with its best prior
    gains: Array  # (folds,): the held-out squares that it saves
    left: float  # and those that remain

    @classmethod
    def of(
        cls, candidate: Candidate, beside: list[Candidate], target: Array, priors: Sequence[Prior]
    ) -> "Trial":
        before: Array = np.zeros(1)
        if beside:
            folds = Folds.of(regressors_of(beside), target)
            before = folds.held_out_gains(sizes_of(beside), spreads_of(beside))
        folds = Folds.of(regressors_of([*beside, candidate]), target)
        trials = []
        for prior in priors:
            chosen = [*beside, replace(candidate, prior=prior)]
            gains = folds.held_out_gains(sizes_of(chosen), spreads_of(chosen))
            trials.append(cls(chosen[-1], gains - before, np.sum(target**2) - gains.sum()))
        return min(trials, key=lambda trial: trial.left)

    def saves(self, share: float) -> bool:
        """One stretch of time must not make the case alone, as it does around a wild value."""
        gain = self.gains.sum()
        elsewhere = gain - self.gains.max()
        return bool(gain > share * self.left and elsewhere > ELSEWHERE * share * self.left)
