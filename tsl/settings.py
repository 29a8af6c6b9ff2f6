"""The settings of a run: the flags of `tsl train`, and the keywords of `Forecaster`."""

import json
from collections.abc import Collection, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from enum import Enum, auto
from typing import Any, Self

from datamodules.errors import InputError
from datamodules.options import (
    FEWEST_BEFORE_TEST,
    DataOptions,
    FileOptions,
    Names,
    Numbers,
    Options,
    as_plain,
    listed,
    numbers,
    option,
)
from tsl.catalogue import CATALOGUE, HEADS
from tsl.own_code import Own, is_code

HIGHEST_ORDER = 48
SMALL_PRETRAINED = "amazon/chronos-bolt-small"
BEST_PRETRAINED = "amazon/chronos-2"
SIGNS = {"+": 1, "1": 1, "+1": 1, "-": -1, "-1": -1}
TAKE_CODE = ("model", "loss", "optimizer", "head")
PAPERS_EPOCHS = 300
# Zhang et al. 2022, §4 and §5. A setting that is given beside a recipe overrules it.
PAPER = {
    # One fit, on the training rows, of the target alone and as it is.
    "catch_up": False,
    "outliers": "keep",
    "floor": "none",
    "ceiling": "none",
    "past": "none",
    "future": "none",
    "static": "none",
    "calendar": False,
    "season": 1,
    "transform": "none",
    # One coefficient, which starts at random and is solved after every epoch.
    "order": 1,
    "shared_alpha": True,
    "warmup": 0,
    # Plain Adam. Validation picks one of the epochs, and never stops them.
    "loss": "squared",
    "lr": 0.001,
    "schedule": "constant",
    "init": "standard",
    "weight_decay": 0.0,
    "clip": 0.0,
    "patience": PAPERS_EPOCHS,
    "trainer": {"max_epochs": PAPERS_EPOCHS},
}
RECIPES: dict[str, dict[str, Any]] = {"default": {}, "paper": PAPER}


def word_or_code(default: str, help: str, words: Collection[str]) -> Any:
    """Declare a setting that also takes the user's own code, or its import path."""
    return field(default=default, metadata={"help": help, "words": words, "code": True})


@dataclass(frozen=True, kw_only=True)
class OrderOptions(Options):
    order: int | str = option(
        "auto", "order p of the error head; 0 is off", words="auto", between=(0, HIGHEST_ORDER)
    )
    max_order: int = option(7, "highest order that `auto` tries", between=(1, HIGHEST_ORDER))

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(range(self.max_order + 1)) if self.order == "auto" else (int(self.order),)


@dataclass(frozen=True, kw_only=True)
class CorrectionOptions(OrderOptions):
    level: Numbers = option(90, "coverage of the intervals in percent, as 90 or 80,95")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_levels(self.level)

    @property
    def levels(self) -> tuple[float, ...]:
        return check_levels(self.level)


class HeadKind(Enum):
    """What `--head` and `--order` come to."""

    NONE = auto()
    DEFAULT = auto()  # the mixture, and the paper's AR(p) where that gains
    MIXTURE = auto()
    AUTOREGRESSION = auto()  # the paper's AR(p)
    OTHER = auto()  # a `tsl.Head`
    OWN_ONLINE = auto()  # a `tsl.OnlineHead`


@dataclass(frozen=True, kw_only=True)
class HeadChoice(OrderOptions):
    """Which error head there is."""

    head: str | Own = word_or_code(
        "auto",
        "`fixed` is the paper's head, `online` the mixture that keeps learning, and `auto` both",
        ("auto", "none", "fixed", "online", *HEADS),
    )
    head_args: dict[str, Any] = field(
        default_factory=dict, metadata={"help": "keywords of your own head"}
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "head_args", plain_mapping("head_args", self.head_args))
        if self.head_args and not isinstance(self.head, Own):
            raise InputError("--head_args are for your own head; name it as --head file.py:name.")

    def checked(self, item: Field[Any], value: Any) -> Any:
        if not item.metadata.get("code"):
            return super().checked(item, value)
        if is_code(value):
            return Own.of(item.name, value)
        try:
            return super().checked(item, value)
        except InputError as error:
            raise InputError(f"{error} Your own goes by its path, as file.py:name.") from None

    @property
    def head_kind(self) -> HeadKind:
        if self.order == 0 or self.head == "none":
            return HeadKind.NONE
        if isinstance(self.head, Own) and hasattr(self.head.given, "learn"):
            return HeadKind.OWN_ONLINE
        if isinstance(self.head, Own) or self.head in HEADS:
            return HeadKind.OTHER
        if self.head == "online":
            return HeadKind.MIXTURE
        if self.head == "fixed" or self.order != "auto":
            return HeadKind.AUTOREGRESSION
        return HeadKind.DEFAULT

    @property
    def orders(self) -> tuple[int, ...]:
        return (0,) if self.head == "none" else super().orders

    @property
    def has_named_head(self) -> bool:
        """Whether the user's own head, VAR or ARMA corrects the forecasts, and nothing else."""
        return self.head_kind in (HeadKind.OTHER, HeadKind.OWN_ONLINE)

    @property
    def own_code(self) -> list[Own]:
        values = (getattr(self, name, None) for name in TAKE_CODE)
        return [value for value in values if isinstance(value, Own)]

    def subset(self, group: type[Options]) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(group)}


@dataclass(frozen=True, kw_only=True)
class HeadOptions(HeadChoice):
    """How the paper's coefficients are solved."""

    penalty: str = option("none", "penalty on the coefficients", words="none ridge artanh")
    penalty_weight: float = option(
        0.01, "weight of that penalty, relative to the error variance", between=(0.0, 1e6)
    )
    shared_alpha: bool = option(False, "one set of coefficients for all series")
    weighting: str = option("uniform", "weights of the training steps", words="uniform discrepancy")
    weighting_method: str = option(
        "two-stage", "how discrepancy weights are found", words="two-stage joint"
    )


@dataclass(frozen=True)
class Usual:
    """What `auto` means for a kind of network."""

    loss: str
    lr: float
    schedule: str


SEQUENCE_TRAINING = Usual("squared", 0.004, "constant")


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(HeadOptions):
    """How a network is built and trained."""

    hidden: int | str = option("auto", "width of the backbone", words="auto", between=(1, 10_000))
    model_args: dict[str, Any] = field(
        default_factory=dict,
        metadata={"help": "keywords of your own model, or a network's depth, dropout and lookback"},
    )
    linear_path: bool = option(False, "add a linear map beside the backbone")
    init: str = option("auto", "weight initialisation", words="auto standard xavier")
    loss: str | Own = word_or_code(
        "auto",
        "training loss; the last four score the direction of the move",
        "auto squared absolute cross-entropy log hinge exponential".split(),
    )
    optimizer: str | Own = word_or_code(
        "adam", "optimiser", "adam adamw sgd momentum adagrad rmsprop natural".split()
    )
    lr: float | str = option("auto", "learning rate", words="auto", between=(0.0, 1e30))
    schedule: str = option(
        "auto",
        "learning-rate schedule",
        words="auto constant step exponential cosine plateau one-cycle",
    )
    weight_decay: float | str = option(
        "auto",
        "penalty on the squared weights; `auto` falls with more data",
        words="auto",
        between=(0.0, 1e6),
    )
    clip: float = option(1.0, "largest gradient norm; 0 is off", between=(0.0, 1e30))
    damping: float = option(
        0.01, "added to the natural gradient's Fisher matrix", between=(0.0, 1e6)
    )
    warmup: int | str = option(
        "auto",
        "epochs before the head enters the loss; 0 is the paper's random start",
        words="auto",
        between=(0, 100_000),
    )
    patience: int = option(4, "epochs without progress that end a phase", between=(1, 100_000))
    weight_backbone: bool = option(False, "use the discrepancy weights in the backbone's loss too")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "model_args", plain_mapping("model_args", self.model_args))

    def resolved(self, usual: Usual = SEQUENCE_TRAINING) -> Self:
        """Return these options with `auto` replaced. The user's optimiser has its own rate."""
        values = {"loss": usual.loss, "schedule": usual.schedule}
        rate = {} if isinstance(self.optimizer, Own) else {"lr": usual.lr}
        chosen: dict[str, Any] = values | rate
        return replace(self, **{k: v for k, v in chosen.items() if getattr(self, k) == "auto"})


@dataclass(frozen=True, kw_only=True)
class Settings(TrainingOptions, DataOptions, CorrectionOptions):
    model: str | Own = word_or_code("lstm", "the forecaster", CATALOGUE)
    recipe: str = option(
        "default", "`paper` is Zhang et al.'s method and protocol alone", words=" ".join(RECIPES)
    )
    preset: str = option(
        "good", "how hard `auto` works; only `best` downloads a model", words="fast good best"
    )
    quantiles: Numbers | None = option(None, "quantiles to add to the forecast, as 0.1,0.9")
    floor: float | str = option(
        "auto",
        "lowest forecast; `auto` is 0 if no value is negative, or a bound that the series shows",
        words="auto none",
        between=(-1e100, 1e100),
    )
    ceiling: float | str = option(
        "auto",
        "highest forecast; `auto` is a bound that the series shows, as a capacity",
        words="auto none",
        between=(-1e100, 1e100),
    )
    monotone: Any = option(None, "the signs of future covariates' effects, as price:-,deal:+")
    catch_up: bool = option(
        True, "learn from held-out rows once they are scored; false fits once, on the training rows"
    )
    origins: str = option(
        "auto", "origins of the backtest; `auto` skips some for a costly model", words="auto all"
    )
    adapt: str = option(
        "none", "`gradient` steps a network on each forecast after the fit", words="none gradient"
    )
    # On ETTm1 and the exchange rates at 24 steps, ten times this is 5% and 19% worse.
    adapt_rate: float = option(1e-5, "Adam's learning rate for those steps", between=(0.0, 1e6))
    stale: float = option(
        0.0, "share of the rows before the test that only update the fit", between=(0.0, 0.95)
    )
    window: int | str = option(
        "auto", "rows in the moving average", words="auto", between=(1, 10**6)
    )
    seasonal: str = option(
        "auto", "Holt-Winters' kind of season", words="auto additive multiplicative none"
    )
    basis: str = option("linear", "basis of the regression", words="linear polynomial gaussian")
    degree: int | str = option(
        "auto", "degree of the trend or the basis", words="auto", between=(0, 10)
    )
    criterion: str = option("bic", "what chooses the ARMA order", words="aic bic")
    members: Names = option("cwrnn,varx", "members of the stack; varx@month runs on monthly means")
    windows: Numbers = option("20,10", "window lengths of the covariance model")
    bidirectional: bool = option(False, "use a BiLSTM in the covariance model")
    budget: float = option(180.0, "rough limit in seconds on `--model auto`", between=(0.0, 1e9))
    pretrained: Names = option(
        "auto", "hub name or folder of --model chronos; under --preset best, A,B are members"
    )
    fine_tune: bool = option(False, "train the pretrained model on the data")
    jobs: int | str = option(
        "auto",
        "processes for work that goes series by series; `auto` is all cores, `ray` a Ray cluster",
        words="auto ray",
        between=(1, 100_000),
    )
    report: bool = option(True, "write report.html and TensorBoard events")
    trainer: dict[str, Any] = field(
        default_factory=dict,
        metadata={"help": "arguments of Lightning's Trainer, as --trainer.max_epochs 50"},
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "trainer", as_plain(self.trainer))
        check_quantiles(self.quantiles)
        check_signs(self.monotone)
        if (
            isinstance(self.floor, float)
            and isinstance(self.ceiling, float)
            and self.floor > self.ceiling
        ):
            raise InputError(
                f"--floor {self.floor:g} is above --ceiling {self.ceiling:g}; swap or change them."
            )

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Return these settings, and the recipe's for those that are not given."""
        cls.check_names(given)
        recipe = RECIPES[cls(recipe=given.get("recipe", cls.recipe)).recipe]
        settings = cls(**recipe | given)
        return replace(settings, trainer=recipe.get("trainer", {}) | settings.trainer)

    @property
    def signs(self) -> dict[str, int]:
        return check_signs(self.monotone)

    @property
    def pretrained_names(self) -> tuple[str, ...]:
        usual = BEST_PRETRAINED if self.model == "auto" else SMALL_PRETRAINED
        names = listed(self.pretrained) or ("auto",)
        return tuple(dict.fromkeys(usual if name == "auto" else name for name in names))

    @property
    def accelerator(self) -> str:
        named = self.trainer.get("accelerator", "auto")
        return named if isinstance(named, str) else "auto"

    def split_points(self, rows: int) -> tuple[int, int]:
        """A stale fit ends early. `Procedure` still scores it on the test rows alone."""
        validation, test = super().split_points(rows)
        if not self.stale:
            return validation, test
        fitted = max(int(test * (1 - self.stale)), min(test, FEWEST_BEFORE_TEST))
        return self.validation_start(fitted), fitted


@dataclass(frozen=True, kw_only=True)
class AuditSettings(CorrectionOptions, HeadChoice, FileOptions):
    season: int | str = option(
        "auto", "seasonal period in steps; 1 for none", words="auto", between=(1, 100_000)
    )
    actual: str | None = option(None, "column of actual values")
    forecast: Names = option(None, "column of forecasts, or several as A,B")
    cutoff: str | None = option(None, "column with the last time known to each forecast")
    future: Names = option(None, "covariates that were known with each forecast, as A,B")
    holidays: str | None = option(None, "public holidays of a country or region, as DE or US-NY")
    horizon: int | str = option(
        "auto",
        "without a cutoff column: how many steps ahead the forecasts were made; `auto` assumes 1",
        words="auto",
        between=(1, 1_000),
    )

    @property
    def lead(self) -> int:
        """Of the forecasts that have no cutoff."""
        return 1 if self.horizon == "auto" else int(self.horizon)


def plain_mapping(flag: str, given: Any) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(given)))
    except (TypeError, ValueError):
        raise InputError(
            f"--{flag} cannot be {given!r}; give a mapping of plain values, as {{depth: 2}}."
        ) from None


def check_levels(level: Numbers) -> tuple[float, ...]:
    levels = numbers(level, "level")
    if not levels or not all(1 <= value < 100 for value in levels):
        raise InputError(
            f"--level cannot be {level!r}; give percentages from 1 to below 100, as 90."
        )
    return tuple(dict.fromkeys(levels))


def check_signs(monotone: Names | Mapping[str, object]) -> dict[str, int]:
    """Return 1 or -1 for each covariate.

    >>> check_signs("price:-, deal:+"), check_signs({"price": -1})
    ({'price': -1, 'deal': 1}, {'price': -1})
    """
    if isinstance(monotone, Mapping):
        monotone = [f"{name}:{sign}" for name, sign in monotone.items()]
    signs: dict[str, int] = {}
    for item in listed(monotone):
        name, _, sign = (part.strip() for part in item.rpartition(":"))
        if not name or sign not in SIGNS or signs.setdefault(name, SIGNS[sign]) != SIGNS[sign]:
            raise InputError(
                f"--monotone cannot have {item!r}; give each covariate one sign, as price:-,deal:+."
            )
    return signs


def check_quantiles(quantiles: Numbers | None) -> tuple[float, ...]:
    if quantiles is None:
        return ()
    probabilities = numbers(quantiles, "quantiles")
    if not all(0 < value < 1 for value in probabilities):
        raise InputError(
            f"--quantiles cannot be {quantiles!r}; give numbers between 0 and 1, as 0.1,0.9."
        )
    return tuple(dict.fromkeys(probabilities))
