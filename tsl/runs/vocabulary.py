"""The tag that each stored record goes by. A tag never changes, whatever its class is called.

A field is stored under its own name. To rename one, keep that name in its metadata, as in
`weights: Array = field(metadata={"stored_as": "coefficients"})`. A new field needs a default.
Any other change to a record needs a new `FORMAT_VERSION` and a step in `migrations`.
"""

from functools import cache
from importlib import import_module

from tsl.catalogue import CATALOGUE

# By module. The records that belong to one model are listed in its catalogue entry.
RECORDS = {
    "datamodules.batches.normalisation": {
        "home": "Home",
        "levels": "Levels",
        "normaliser": "Normaliser",
    },
    "datamodules.batches.segments": {"shape": "Shape", "track": "Track"},
    "datamodules.numerics.stacked": {
        "by-id": "ById",
        "ragged": "Ragged",
        "shared": "Shared",
        "subset": "Subset",
    },
    "datamodules.reading.layout": {"layout": "Layout"},
    "datamodules.series.backtests": {"backtest-columns": "Columns"},
    "datamodules.series.calendar.shapes": {"calendar": "CalendarShapes", "calendar-shape": "Shape"},
    "datamodules.series.clock": {"clock": "Clock"},
    "datamodules.series.closures": {"closures": "Closures"},
    "datamodules.series.covariates": {"encoding": "Encoding"},
    "datamodules.series.edges": {
        "edges": "Edges",
        "observations": "Observations",
        "rows": "Given",
    },
    "datamodules.series.events": {"event": "Event"},
    "datamodules.series.gates": {"gate": "Gate", "gates": "Gates", "holiday-kinds": "HolidayKinds"},
    "datamodules.series.holidays": {"holidays": "Holidays"},
    "datamodules.series.schema": {"schema": "Schema"},
    "datamodules.series.screening": {"outlier-filters": "OutlierFilters"},
    "datamodules.series.split": {"units": "Units"},
    "tsl.autoregression.detectors": {"drift-detectors": "DriftDetectors"},
    "tsl.autoregression.drift": {"drift-detector": "DriftDetector", "drift-reference": "Reference"},
    "tsl.autoregression.head": {"fixed-head": "ErrorHead"},
    "tsl.autoregression.weighting": {"recency": "Recency"},
    "tsl.corrector": {"corrector": "CorrectorState", "corrector-alarm": "NamedAlarm"},
    "tsl.evaluation.outcome": {"outcome": "Outcome"},
    "tsl.heads.default": {"head-recipe": "Recipe"},
    "tsl.heads.delay": {"backlog": "Backlog", "observed": "Observed", "waiting": "Waiting"},
    "tsl.heads.fitted": {"fitted-head": "FittedHead"},
    "tsl.heads.regressors": {"head-regressors": "Regressors"},
    "tsl.heads.seasons": {"head-seasons": "Seasons"},
    "tsl.models.classical.components": {"components": "Components"},
    "tsl.models.classical.least_squares": {"least-squares": "LeastSquares"},
    "tsl.models.classical.smoothers": {"smoothers": "Smoothers", "smoother-state": "SmootherState"},
    "tsl.models.covariance.model": {"covariance": "Covariance"},
    "tsl.models.effects": {
        "effects": "Effects",
        "effects-state": "EffectsState",
        "with-effects": "WithEffects",
    },
    "tsl.models.ensemble.clocks": {
        "coarse": "Coarse",
        "coarse-state": "CoarseState",
        "open-period": "OpenPeriod",
    },
    "tsl.models.ensemble.model": {"ensemble": "Ensemble", "ensemble-state": "EnsembleState"},
    "tsl.models.logarithms": {"logged": "Logged"},
    "tsl.models.neighbours": {
        "neighbour-state": "NeighbourState",
        "neighbourhood": "Neighbourhood",
        "with-neighbours": "WithNeighbours",
    },
    "tsl.models.neural.adapting": {"adapted-network": "Adapted", "adapting": "Adapting"},
    "tsl.models.neural.joint": {"joint-network": "Joint", "timed-track": "TimedTrack"},
    "tsl.models.neural.model": {"network": "Neural", "network-state": "NetworkState"},
    "tsl.models.one_by_one": {"each-state": "EachState"},
    "tsl.models.per_series": {"moving-average": "MovingAverage", "per-series": "PerSeries"},
    "tsl.models.pretrained.fine_tuning": {"fine-tuned": "FineTuned"},
    "tsl.models.recent": {"recent-rows": "RecentRows"},
    "tsl.models.replaying": {"training": "Training"},
    "tsl.models.responses.measures": {
        "in-logarithms": "Logarithms",
        "in-moves": "Moves",
        "in-shares": "Shares",
    },
    "tsl.models.responses.model": {
        "timing": "Timing",
        "response-state": "ResponseState",
        "responses": "Responses",
    },
    "tsl.models.responses.terms": {
        "around-holiday": "AroundHoliday",
        "by-hour": "ByHour",
        "day-counts": "DayCounts",
        "lags": "Lags",
        "own-row": "OwnRow",
        "source": "Source",
    },
    "tsl.models.responses.whitening": {"whitening-filter": "Filter"},
    "tsl.models.running_totals": {
        "counters": "Counters",
        "restarts": "Restarts",
        "running-totals": "RunningTotals",
        "totals-state": "TotalsState",
    },
    "tsl.models.tabular.baseline": {"tabular-baseline": "Baseline"},
    "tsl.boosting.booster": {"booster": "Booster"},
    "tsl.boosting.forest": {"forest": "Forest", "tree": "Tree"},
    "tsl.models.tabular.design": {"tabular-design": "Design", "tabular-scales": "Scales"},
    "tsl.models.tabular.history": {"remembered": "Remembered", "tabular-state": "TabularState"},
    "tsl.models.tabular.model": {"tabular": "Tabular"},
    "tsl.models.tabular.network": {"quantile-network": "QuantileNetwork", "layer": "Layer"},
    "tsl.pipeline.correcting.known_in_advance": {"known-in-advance": "KnownInAdvance"},
    "tsl.pipeline.correcting.ledger_head": {"ledger-head": "LedgerHead"},
    "tsl.pipeline.correcting.ledger_spread": {"ledger-spread": "LedgerSpread"},
    "tsl.pipeline.correcting.ledger": {"alarm": "Alarm", "ledger": "Ledger", "settled": "Settled"},
    "tsl.pipeline.pipeline": {"pipeline": "Pipeline", "pipeline-state": "PipelineState"},
    "tsl.pipeline.serving.predictor": {"predictor": "Predictor"},
    "tsl.pipeline.serving.state": {"ends": "Ends", "panel-state": "PanelState"},
    "tsl.pipeline.serving.tally": {"tally": "Tally"},
    "tsl.pipeline.stages.backbone": {"backbone-state": "BackboneState"},
    "tsl.pipeline.stages.cleaning": {"cleaning": "Cleaning", "cleaning-state": "CleaningState"},
    "tsl.pipeline.stages.heads": {
        "fixed-stage": "FixedHead",
        "fixed-state": "FixedState",
    },
    "tsl.pipeline.stages.learning": {
        "learning-state": "LearningState",
        "whole-state": "WholeState",
    },
    "tsl.pipeline.stages.mixture": {"mixture-stage": "MixtureStage"},
    "tsl.pipeline.stages.own_head": {"own-head-stage": "OwnHeadStage"},
    "tsl.pipeline.stages.other_heads": {
        "error-table": "ErrorTable",
        "latest-errors": "LatestErrors",
        "panel-head": "PanelHead",
        "series-head": "SeriesHead",
    },
    "tsl.pipeline.stages.rare_demand": {"rare-demand": "RareDemand"},
    "tsl.pipeline.stages.similar_series": {
        "latest-values": "LatestValues",
        "similar-series": "SimilarSeries",
    },
    "tsl.pipeline.stages.uncertainty": {
        "uncertainty": "Uncertainty",
        "uncertainty-state": "UncertaintyState",
    },
    "tsl.runs.happenings": {"happenings": "Happenings", "head-shares": "HeadShares"},
    "tsl.runs.corrector_history": {"corrector-history": "CorrectorHistory"},
    "tsl.runs.history": {"history": "History"},
    "tsl.runs.published": {"published": "Log"},
    "tsl.runs.replaying": {"snapshot": "Snapshot"},
    "tsl.runs.tables.parquet": {"parquet": "Parquet"},
    "tsl.runs.tables.parts": {"table-part": "Part"},
    "tsl.runs.tables.table": {"table": "Table"},
    "tsl.runs.packing": {"packed": "Packed"},
    "tsl.runs.shards": {"shard": "Shard"},
    "tsl.training.blueprint": {"network-sizes": "Sizes"},
    "tsl.uncertainty.barriers": {"barrier": "Barrier", "barriers": "Barriers"},
    "tsl.uncertainty.calibration": {
        "calibration": "Calibration",
        "error-regression": "ScaleRegression",
    },
    "tsl.uncertainty.controller": {"controller": "Controller"},
    "tsl.uncertainty.counting": {"counting": "Counting", "sales": "Sales", "usual": "Usual"},
    "tsl.uncertainty.dependence": {"dependence": "Dependence"},
    "tsl.uncertainty.evidence": {"error-record": "ErrorRecord"},
    "tsl.uncertainty.limits": {"extents": "Extents", "limits": "Limits"},
    "tsl.uncertainty.naive": {"naive-record": "NaiveRecord"},
    "tsl.uncertainty.planned": {"plan-terms": "PlanTerms"},
    "tsl.uncertainty.recent": {"open-forecasts": "OpenForecasts", "recent-errors": "RecentErrors"},
    "tsl.uncertainty.running": {"running-mean": "DiscountedMean"},
}


def homes() -> dict[str, str]:
    """Return "module:Class" for every tag."""
    listed = list(RECORDS.items())
    listed += [(entry.estimator.partition(":")[0], entry.stores) for entry in CATALOGUE.values()]
    return {tag: f"{module}:{name}" for module, names in listed for tag, name in names.items()}


@cache
def class_of(tag: str) -> type:
    """Import only what a run holds, so that a classical one opens without torch."""
    module, name = homes()[tag].split(":")
    return getattr(import_module(module), name)


@cache
def tag_of(kind: type) -> str:
    tags = {home: tag for tag, home in homes().items()}
    return tags[f"{kind.__module__}:{kind.__name__}"]
