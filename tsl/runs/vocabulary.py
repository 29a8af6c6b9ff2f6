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
    "datamodules.batches.normalisation": {"levels": "Levels", "normaliser": "Normaliser"},
    "datamodules.batches.segments": {"shape": "Shape", "track": "Track"},
    "datamodules.reading.layout": {"layout": "Layout"},
    "datamodules.series.backtests": {"backtest-columns": "Columns"},
    "datamodules.series.calendar.shapes": {"calendar": "CalendarShapes", "calendar-shape": "Shape"},
    "datamodules.series.clock": {"clock": "Clock"},
    "datamodules.series.closures": {"closures": "Closures", "gate": "Gate"},
    "datamodules.series.covariates": {"encoding": "Encoding"},
    "datamodules.series.events": {"event": "Event"},
    "datamodules.series.holidays": {"holidays": "Holidays"},
    "datamodules.series.outliers": {"outlier-filter": "OutlierFilter", "level-shift": "Scale"},
    "datamodules.series.schema": {
        "edge": "Edge",
        "observations": "Observations",
        "rows": "Rows",
        "schema": "Schema",
    },
    "datamodules.series.split": {"units": "Units"},
    "tsl.autoregression.drift": {"drift-detector": "DriftDetector", "drift-reference": "Reference"},
    "tsl.autoregression.experts": {"expert": "Expert"},
    "tsl.autoregression.feeds": {"online-memory": "Memory"},
    "tsl.autoregression.head": {"fixed-head": "ErrorHead"},
    "tsl.autoregression.online": {"learner": "Learner", "online-head": "OnlineHead"},
    "tsl.autoregression.regressors": {"online-design": "Design"},
    "tsl.autoregression.tallies": {"tally": "Tally"},
    "tsl.autoregression.weighting": {"recency": "Recency"},
    "tsl.corrector": {"corrector": "CorrectorState", "corrector-alarm": "NamedAlarm"},
    "tsl.evaluation.outcome": {"outcome": "Outcome"},
    "tsl.models.classical.components": {"components": "Components"},
    "tsl.models.classical.least_squares": {"least-squares": "LeastSquares"},
    "tsl.models.classical.state_space": {"smoothers": "Smoothers", "smoother-form": "Form"},
    "tsl.models.covariance.model": {"covariance": "Covariance"},
    "tsl.models.effects": {"effects": "Effects", "with-effects": "WithEffects"},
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
    "tsl.models.neural.model": {"network": "Neural", "network-state": "NetworkState"},
    "tsl.models.per_series": {"moving-average": "MovingAverage", "per-series": "PerSeries"},
    "tsl.models.recent": {"recent-rows": "RecentRows"},
    "tsl.models.tabular.baseline": {"tabular-baseline": "Baseline"},
    "tsl.models.tabular.boosting": {"booster": "Booster"},
    "tsl.models.tabular.forest": {"forest": "Forest", "tree": "Tree"},
    "tsl.models.tabular.design": {"tabular-design": "Design", "tabular-scale": "Scale"},
    "tsl.models.tabular.history": {"tabular-state": "TabularState"},
    "tsl.models.tabular.model": {"tabular": "Tabular"},
    "tsl.models.tabular.network": {"quantile-network": "QuantileNetwork", "layer": "Layer"},
    "tsl.pipeline.cleaning": {"cleaning": "Cleaning"},
    "tsl.pipeline.error_features": {"known-in-advance": "KnownInAdvance"},
    "tsl.pipeline.error_trees": {"error-trees": "ErrorTrees", "tree-fit": "TreeFit"},
    "tsl.pipeline.ledger": {"alarm": "Alarm", "ledger": "Ledger", "settled": "Settled"},
    "tsl.pipeline.pipeline": {"pipeline": "Pipeline"},
    "tsl.pipeline.predictor": {"predictor": "Predictor"},
    "tsl.pipeline.stages": {"series-state": "SeriesState"},
    "tsl.training.network": {"network-sizes": "Sizes"},
    "tsl.uncertainty.conformal": {
        "calibration": "Calibration",
        "conformal-state": "ConformalState",
    },
    "tsl.uncertainty.dependence": {"dependence": "Dependence"},
    "tsl.uncertainty.limits": {"extent": "Extent", "limits": "Limits"},
    "tsl.uncertainty.spread": {"spread": "Spread"},
    "tsl.uncertainty.stretch": {"stretch": "Stretch"},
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
