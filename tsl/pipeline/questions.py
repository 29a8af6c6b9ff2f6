"""What a forecaster is asked. A question can go to another process, with a chunk of series."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import pandas as pd

from tsl.pipeline.arrivals import Update
from tsl.pipeline.plans import Future, blank_plan
from tsl.pipeline.predictor import Predictor

Answer = TypeVar("Answer")
Question = Callable[[Predictor, Sequence[Future]], Answer]


def answered(
    question: Question[Answer], predictor: Predictor, plan: Update | None
) -> Answer | None:
    """Return None where there is no plan, and the series lack their future covariates."""
    if plan is not None:
        return question(predictor, predictor.planned(plan))
    return question(predictor, predictor.next_steps()) if predictor.ready() else None


def plan_to_fill_in(predictor: Predictor, plan: Update | None) -> pd.DataFrame:
    return blank_plan(predictor.schema, predictor.edges)


def one_frame(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the chunks' answers, with the series in the order of their names."""
    if len(parts) == 1:
        return parts[0]
    frame = pd.concat(parts)
    return frame.sort_values(frame.columns[0], kind="stable", key=as_names, ignore_index=True)


def as_names(ids: pd.Series) -> pd.Series:
    return ids.astype(str)
