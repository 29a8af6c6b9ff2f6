"""An alarm for errors whose level, spread or correlation has changed (Page 1954).

The errors since the last alarm give an AR model. Its standardised innovations feed two-sided
cumulative sums. The threshold was set by simulation: fewer than 5% of unchanged series ring within
1,000 steps.
"""

from dataclasses import dataclass, replace

import numpy as np

ORDER = 3
FIRST_FIT = 60  # errors before the watch begins
RECENT = 40
THRESHOLD = 12.0
ALLOWANCE = 0.5
KINDS = ("level", "spread", "correlation")


@dataclass(frozen=True)
class Watch:
    recent: np.ndarray  # the latest errors
    sums: np.ndarray  # of products of (1, lags, error)
    model: np.ndarray  # coefficients, the innovations' deviation, the errors' mean and deviation
    cusums: np.ndarray  # (2, kinds)
    next_fit: int = FIRST_FIT

    @classmethod
    def start(cls, recent: np.ndarray | None = None) -> "Watch":
        recent = np.full(RECENT, np.nan) if recent is None else recent
        return cls(
            recent, np.zeros((ORDER + 2, ORDER + 2)), np.zeros(ORDER + 4), np.zeros((2, len(KINDS)))
        )

    def advance(self, errors: np.ndarray) -> tuple["Watch", list[tuple[int, str]]]:
        """Return the watch after these errors, and the row and kind of each alarm."""
        rows, watch, alarms, done = np.flatnonzero(~np.isnan(errors)), self, [], 0
        while done < len(rows):
            room = watch.next_fit - round(watch.sums[0, 0])
            watch, taken, kind = watch.stretch(errors[rows[done : done + room]])
            done += taken
            if kind:
                alarms.append((int(rows[done - 1]), kind))
        return watch, alarms

    def stretch(self, errors: np.ndarray) -> tuple["Watch", int, str]:
        """Take errors until an alarm rings, under one reference model."""
        noise, mean, deviation = self.model[-3:]
        if noise > 0:  # one wild value is no change
            errors = errors.clip(mean - 5 * deviation, mean + 5 * deviation)
        values = np.r_[self.recent, errors]
        lags = np.lib.stride_tricks.sliding_window_view(np.nan_to_num(values), ORDER + 1)[
            -len(errors) :
        ]
        table, cusums = np.c_[np.ones(len(errors)), lags], self.cusums
        if noise > 0:
            shocks = (errors - table[:, :-1] @ self.model[:-3]) / noise
            tame, before = shocks.clip(-2, 2), ((lags[:, -2] - mean) / deviation).clip(-1, 1)
            scores = np.c_[tame, (np.minimum(np.abs(shocks), 2.5) - 0.75) / 0.65, tame * before]
            walks = (np.stack([scores, -scores], axis=1) - ALLOWANCE).cumsum(axis=0)
            paths = walks - np.minimum(np.minimum.accumulate(walks), -cusums)
            # A reference from few errors is rough, so it needs more evidence.
            rung = paths.max(axis=(1, 2)) > THRESHOLD * (1 + FIRST_FIT / self.next_fit)
            if rung.any():
                taken = int(rung.argmax()) + 1
                recent = values[taken : taken + RECENT].copy()
                return (
                    Watch.start(recent),
                    taken,
                    self.what_changed(recent[-RECENT // 2 :], paths[taken - 1]),
                )
            cusums = paths[-1].copy()
        watch = replace(
            self, recent=values[-RECENT:].copy(), sums=self.sums + table.T @ table, cusums=cusums
        )
        return (
            watch.refitted() if round(watch.sums[0, 0]) == self.next_fit else watch,
            len(errors),
            "",
        )

    def refitted(self) -> "Watch":
        moments = self.sums / self.sums[0, 0]
        mean, size = moments[0, -1], np.sqrt(moments.diagonal()) + 1e-300
        scaled = moments / size / size[:, None]
        coefficients = (
            np.linalg.lstsq(scaled[:-1, :-1], scaled[:-1, -1], rcond=1e-10)[0]
            * size[-1]
            / size[:-1]
        )
        noise, deviation = np.sqrt(
            np.maximum(moments[-1, -1] - [coefficients @ moments[:-1, -1], mean**2], 0)
        )
        noise *= bool(min(noise, deviation) > 1e-5 * size[-1])  # constant errors have no reference
        return replace(
            self, model=np.r_[coefficients, noise, mean, deviation], next_fit=self.next_fit * 3 // 2
        )

    def what_changed(self, recent: np.ndarray, cusums: np.ndarray) -> str:
        """A change of correlation also makes the innovations large, so it is looked for first."""
        mean, deviation = self.model[-2:]
        usual = (self.sums[-2, -1] / self.sums[0, 0] - mean**2) / deviation**2
        latest = recent[-12:] - recent[-12:].mean()
        moved = abs(latest[1:] @ latest[:-1] / (latest @ latest + 1e-300) - usual)
        level, spread, correlation = cusums.max(axis=0)
        if moved > 0.7 and correlation > 0.5 * max(level, spread):
            return "correlation"
        return KINDS[int(np.argmax([1.5 * level, spread, correlation]))]
