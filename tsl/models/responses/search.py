"""Choose the terms: the most promising first, and each only if it pays on held-out rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import Array, at_most
from datamodules.series.clock import Clock
from datamodules.series.rows import Rows
from datamodules.series.zeros import COMMON_ZEROS
from tsl.models.responses.causes import Cause
from tsl.models.responses.measures import Logarithms, Measure, Moves, Shares
from tsl.models.responses.model import Responses, Timing
from tsl.models.responses.pooling import Sums
from tsl.models.responses.terms import Term
from tsl.models.responses.trials import (
    OF_A_PANEL,
    OF_ONE_SERIES,
    Candidate,
    Prior,
    Regression,
    Trial,
    by_column,
    sizes_of,
    spreads_of,
)
from tsl.models.responses.whitening import MOST_ROWS, Filter, Noise

MOST_SERIES = 40  # that the terms are chosen on,
MOST_CELLS = 20_000  # and their rows in all
FEWEST_ROWS = 24  # in all, for any term that was not asked for
MOST_TRIALS = 40
# A cause's first further term must save so many variances of the held-out squares, which chance
# does about once in a thousand trials, and such a share of them.
SURE = 16.0
MATERIAL = 0.05
# The lags of a measured covariate can stand in for the level, which the models follow better.
MATERIAL_IF_MEASURED = 0.15
LATER = 0.15  # of that is enough for its later terms
STRONG = 1.0  # the squares that a price must save, over those that are left, to be taken out
ANOTHER_WINS = 0.97  # of the errors that the usual measure leaves


@dataclass(frozen=True)
class Found:
    responses: Responses
    errors: Array  # (series, rows): white, as shares of each series' mean


@dataclass(frozen=True)
class Search:
    sample: Rows
    timing: Timing
    measure: Measure
    causes: Sequence[Cause]

    @cached_property
    def noise(self) -> Noise:
        """As it seems before any effect is known."""
        moves = self.timing.whitening(self.sample, self.measure, Filter.none())
        return Noise.of(moves, moves.target(), self.timing.period)

    @cached_property
    def target(self) -> Array:
        return self.noise.whitening.target() / self.noise.deviations

    @property
    def priors(self) -> tuple[Prior, ...]:
        return OF_A_PANEL if len(self.sample) > 1 else OF_ONE_SERIES

    def candidates(self) -> list[Candidate]:
        steps = self.timing.steps(self.sample)
        noise = self.noise

        def candidate(cause: Cause, term: Term) -> Candidate:
            columns = term.columns(steps)
            regressors = noise.whitening.regressors(columns) / noise.deviations[..., None]
            spans = self.sample.steps
            largest = float(np.max(spans.maxima(columns) - spans.minima(columns))) or 1.0
            return Candidate(cause, term, regressors, noise.usual / largest, self.priors[0])

        return [candidate(c, term) for c in self.causes for term in c.terms]

    def share_asked(self, candidate: Candidate, fit: Regression) -> float:
        """Return the share of the squares that it has to save."""
        material = MATERIAL if candidate.cause.planned else MATERIAL_IF_MEASURED
        first = max(material, SURE / self.noise.independent_rows)
        return LATER * first if candidate.cause in fit.with_further_terms else first

    def is_hopeful(self, candidate: Candidate, promise: float, fit: Regression) -> bool:
        """A term like a chosen one promises less than it saves, as a cause's later terms do."""
        needed = self.share_asked(candidate, fit) * float(np.sum(fit.errors**2))
        return candidate.cause in fit.with_further_terms or promise > needed / 2

    def extended(self, fit: Regression, open_terms: list[Candidate]) -> Regression:
        """Add terms for as long as one pays."""
        at_once = [one for one in open_terms if one.term not in one.cause.later]
        promises = {one: one.promise(fit.errors) for one in at_once}
        for _ in range(MOST_TRIALS):
            hopeful = [one for one in promises if self.is_hopeful(one, promises[one], fit)]
            if not hopeful:
                break
            best = max(hopeful, key=promises.__getitem__)
            trial = Trial.of(best, fit.terms_of(best.cause), fit.without(best.cause), self.priors)
            del promises[best]
            if trial.saves(self.share_asked(best, fit)):
                fit = Regression.of([*fit.chosen, trial.candidate], self.target)
                own = [c for c in open_terms if c.cause is best.cause and not fit.has(c.term)]
                again = own if best.is_further else []
                promises = {one: one.promise(fit.errors) for one in [*promises, *again]}
        return fit

    def pruned(self, fit: Regression, added: Sequence[Candidate]) -> Regression:
        """Drop the terms that only stood in for a later one."""
        for one in added:
            others = Regression.of([c for c in fit.chosen if c is not one], self.target)
            beside = others.terms_of(one.cause)
            trial = Trial.of(one, beside, others.without(one.cause), [one.prior])
            if not trial.saves(self.share_asked(one, others)):
                fit = others
        return fit

    def found(self) -> Found | None:
        candidates = self.candidates()
        at_first = [c for c in candidates if c.cause.everywhere and not c.is_further]
        fit = Regression.of(at_first, self.target)
        if self.noise.whitening.known.sum() >= FEWEST_ROWS:
            fit = self.extended(fit, [c for c in candidates if c not in at_first])
            fit = self.pruned(fit, fit.chosen[len(at_first) : -1])
        taken = set(fit.with_further_terms)
        chosen = list(fit.chosen)
        for place, one in enumerate(at_first):
            if one.cause not in taken and (one.cause.sign or one.cause.positive):
                trial = Trial.of(one, [], fit.without(one.cause), self.priors)
                if one.cause.sign or trial.saves(max(STRONG, self.share_asked(one, fit))):
                    taken.add(one.cause)
                    chosen[place] = trial.candidate
        return self.estimated(chosen, taken) if taken else None

    def estimated(self, chosen: Sequence[Candidate], taken: set[Cause]) -> Found:
        """Estimate twice, the second time through the filter of the noise that is really left."""
        steps = self.timing.steps(self.sample)
        columns = np.hstack([one.term.columns(steps) for one in chosen])
        moves = self.noise.whitening.with_filter(Filter.none())
        spreads = spreads_of(chosen)
        signs = by_column(chosen, lambda one: one.cause.sign).astype(int)
        noise = self.noise
        for _ in range(2):
            sums = Sums.of(noise.whitening.regressors(columns), noise.whitening.target())
            sums = sums.weighted(noise.deviations[:, 0] ** -2)
            shared = sums.shared(sizes_of(chosen), spreads, signs)
            own = sums.own(shared, spreads, signs)
            errors = moves.target() - (moves.regressors(columns) @ own[..., None])[..., 0]
            noise = Noise.of(moves, errors, self.timing.period)
        responses = Responses(
            timing=self.timing,
            measure=self.measure,
            filter=noise.whitening.filter,
            terms=tuple(one.term for one in chosen),
            taken=by_column(chosen, lambda one: one.cause in taken).astype(bool),
            shared=shared,
            spreads=spreads,
            signs=signs,
            variance=noise.usual**2,
            causes=tuple(dict.fromkeys(one.cause.name for one in chosen if one.cause in taken)),
            hidden=tuple(sorted({column for cause in taken for column in cause.hides})),
        )
        sample = self.sample
        sizes = sample.spans.each(sample.spans.means(np.abs(sample.y)))
        slopes = (self.measure.slopes(sample) / sizes)[moves.rows[:, 1:]]
        return Found(responses, np.where(moves.known, noise.errors * slopes, np.nan))


def sample_of(panel: Rows) -> Rows:
    latest = min(int(panel.lengths.max()), MOST_ROWS)
    count = min(MOST_SERIES, MOST_CELLS // latest)
    sample = panel.take(np.array(at_most(range(len(panel)), count)))
    return sample.between(np.maximum(sample.lengths - latest, 0), sample.lengths)


def measures_for(sample: Rows, clock: Clock) -> list[Measure]:
    """Return them with the usual one first."""
    if (sample.y < 0).any() or np.mean(sample.y == 0) > COMMON_ZEROS:
        return [Moves()]
    return [Logarithms(), Moves(), Shares()] if clock.day_of_month else [Logarithms(), Moves()]


def learn_responses(
    panel: Rows, timing: Timing, causes_of: Callable[[Rows, bool], Sequence[Cause]]
) -> Responses | None:
    """Return None if no cause acts in a way that the models would miss.

    `causes_of` takes the rows, and whether they are measured in logarithms.
    """
    sample = sample_of(panel)

    def search(measure: Measure) -> Found | None:
        causes = causes_of(sample, isinstance(measure, Logarithms))
        return Search(sample, timing, measure, causes).found() if causes else None

    usual, *others = measures_for(sample, timing.clock)
    first = search(usual)
    if first is None:
        return None
    every = [first, *filter(None, map(search, others))]
    errors = np.abs([found.errors for found in every])
    losses = errors[:, ~np.isnan(errors).any(axis=0)].sum(axis=1)
    losses[0] *= ANOTHER_WINS
    return every[losses.argmin()].responses
