"""The parts of `auto` that an ablation switches off, each as a patch."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from datamodules.series.calendar.places import WEEK_SLOTS
from datamodules.series.calendar.shapes import Shape
from tsl.models.ensemble.presets import Preset, good, preset_of
from tsl.pipeline.fitting.head_choice import FixedChoice
from tsl.pipeline.stage_plan import HeadPlan
from tsl.pipeline.stages.heads import FixedHead
from tsl.settings import Settings

Switch = Callable[[], AbstractContextManager]


def returning(target: str, value: object) -> Switch:
    return partial(patch, target, lambda *_, **__: value)


def without_member(name: str) -> Switch:
    def without(settings: Settings) -> Preset:
        preset = preset_of(settings)
        return replace(preset, members=tuple(m for m in preset.members if m.name != name))

    return partial(patch, "tsl.models.ensemble.auto.preset_of", without)


def without_mixture() -> AbstractContextManager:
    usual = HeadPlan.of
    return patch.object(HeadPlan, "of", lambda *given: replace(usual(*given), mixture_order=None))


SCAN = "datamodules.series.outliers.Scan"
CALENDAR = "datamodules.series.calendar.learning"
MEMBERS = {member.name: without_member(member.name) for member in good().members}
RULES: dict[str, Switch] = {
    "wild values": returning(f"{SCAN}.set_aside", None),
    "lost digits": returning("datamodules.series.outliers.lost_a_digit", False),
    "wild lumps of rare demand": returning(f"{SCAN}.judge_rare_demand", None),
    "shifts of level": returning(f"{SCAN}.shift", None),
    "returns from a shift": returning(f"{SCAN}.is_back", False),
    "dips": returning("tsl.pipeline.stages.cleaning.dips_of", {}),
    "closures": partial(patch, "datamodules.series.closure_rules.FEWEST_DEMANDS", np.inf),
    "closing by a covariate": returning("datamodules.series.gates.gates_in", []),
    "special days": returning(f"{CALENDAR}.sharp_table", np.zeros(WEEK_SLOTS)),
    "the year's swing": returning(f"{CALENDAR}.yearly_swing", Shape()),
    "responses": returning("tsl.pipeline.stages.cleaning.responses_of", None),
    "off-seasons": returning("datamodules.series.gates.off_seasons", []),
    "unfinished last rows": returning("tsl.pipeline.stages.cleaning.unfinished", []),
    "the week's profile": returning(f"{CALENDAR}.rows_drift", False),
}
CORRECTIONS: dict[str, Switch] = {
    "learnt weights": partial(patch, "tsl.models.ensemble.evidence.STIFFNESS", 1e5),
    "the AR head": partial(
        patch,
        "tsl.pipeline.fitting.fit.Fit.head_for",
        lambda fit, model, record: FixedChoice.of(FixedHead.none(), record),
    ),
    "the mixture": without_mixture,
    "intervals by the plan": partial(
        patch.multiple, "tsl.uncertainty.planned", MOST_SWITCHES=0, FURTHEST=0
    ),
    "adaptive coverage": partial(patch, "tsl.uncertainty.controller.RATE", 0),
}
PARTS = {"members": MEMBERS, "rules": RULES, "corrections": CORRECTIONS}
