"""The user's settings, resolved once into what each stage is to do.

A stage gets its part of the plan, and nothing else. So a setting about the head cannot reach a
model that does not train with it, and a setting that leaves the plan as it is has no effect.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

from tsl.catalogue import CATALOGUE, Capabilities
from tsl.heads.building import head_from, takes_orders
from tsl.models.registry import entries_of, entry_of, trains_in_turns
from tsl.settings import HeadKind, HeadOptions, Settings
from tsl.uncertainty.limits import Limits

HEAD_SETTINGS = frozenset(item.name for item in fields(HeadOptions))


@dataclass(frozen=True)
class CleaningPlan:
    """What is kept from the model."""

    wild_values: bool  # and shifts of level
    episodes: bool  # closures and dips
    responses: bool
    of_covariates: bool  # among those, if the model takes future covariates
    of_dates: bool  # and the responses to the days that a period holds
    calendar_shapes: bool
    running_totals: bool  # are forecast through their additions
    signs: dict[str, int]  # of the covariates that `--monotone` names

    @classmethod
    def of(cls, settings: Settings) -> "CleaningPlan":
        """All but wild values and signs are found with hindsight, which goes with catching up."""
        wild_values = settings.outliers == "auto"
        calendar_shapes = settings.calendar and settings.catch_up
        return cls(
            wild_values=wild_values,
            episodes=wild_values and settings.catch_up,
            responses=settings.catch_up or bool(settings.signs),
            of_covariates=entry_of(settings).supports.future,
            of_dates=settings.calendar,
            calendar_shapes=calendar_shapes,
            # A sign can only be kept where its effect is taken out of the values that are forecast.
            running_totals=calendar_shapes and not settings.signs,
            signs=settings.signs,
        )


@dataclass(frozen=True)
class HeadPlan:
    """What corrects the model's forecasts. A head that is not there is None."""

    autoregression: HeadOptions | None = None  # the paper's AR(p)
    other: HeadOptions | None = None  # any `tsl.Head`
    own_online: HeadOptions | None = None
    mixture_order: int | None = None  # of the autoregression among the mixture's proposals
    # A head that the user names reads the errors of every origin, even if few of those are scored.
    is_named: bool = False

    @classmethod
    def of(cls, settings: Settings, supports: Capabilities) -> "HeadPlan":
        match settings.head_kind:
            case HeadKind.NONE:
                return cls()
            case HeadKind.AUTOREGRESSION:
                return cls(autoregression_options(settings), is_named=True)
            case HeadKind.OTHER:
                return cls(other=named_options(settings), is_named=True)
            case HeadKind.OWN_ONLINE:
                return cls(own_online=named_options(settings), is_named=True)
            case HeadKind.MIXTURE:
                return cls(mixture_order=max(settings.orders), is_named=True)
        has_honest_errors = not supports.memorises or trains_in_turns(settings)
        return cls(
            autoregression=autoregression_options(settings) if has_honest_errors else None,
            mixture_order=max(settings.orders) if settings.catch_up else None,
        )

    @property
    def fixed(self) -> HeadOptions | None:
        """The head with fixed parameters, which a network can train with."""
        return self.autoregression or self.other

    @property
    def has_mixture(self) -> bool:
        return self.mixture_order is not None


@dataclass(frozen=True)
class StagePlan:
    model: Settings  # with the defaults in place of all that the model does not take
    supports: Capabilities
    cleaning: CleaningPlan
    head: HeadPlan
    catches_up: bool
    may_skip_origins: bool  # in the backtest of a costly model
    counts_rare_demand: bool
    levels: tuple[float, ...]
    limits: Limits

    @classmethod
    def of(cls, settings: Settings) -> "StagePlan":
        supports = entry_of(settings).supports
        head = HeadPlan.of(settings, supports)
        is_protocol = not (settings.catch_up or supports.pretrained)
        return cls(
            model=model_settings(settings, head_in_training(settings, head)),
            supports=supports,
            cleaning=CleaningPlan.of(settings),
            head=head,
            catches_up=settings.catch_up,
            may_skip_origins=settings.origins == "auto" and not is_protocol,
            counts_rare_demand=settings.catch_up,
            levels=settings.levels,
            limits=Limits(settings.floor, settings.ceiling),
        )

    @property
    def trains_with_head(self) -> bool:
        return self.model.head_kind is not HeadKind.NONE

    @property
    def needs_all_series(self) -> bool:
        """Whether a fit on a sample of the series cannot serve the others, a chunk at a time."""
        model_needs_all = self.supports.joint or self.model.adapt != "none" or self.model.stale > 0
        return model_needs_all or bool(self.head.other or self.head.own_online)

    def without_autoregression(self) -> "StagePlan":
        head = replace(self.head, autoregression=None)
        return replace(self, model=model_settings(self.model, None), head=head)


def head_options(settings: Settings, names: Iterable[str]) -> HeadOptions:
    return HeadOptions(**{name: getattr(settings, name) for name in names})


def order_setting(settings: Settings) -> str:
    return "max_order" if settings.order == "auto" else "order"


def autoregression_options(settings: Settings) -> HeadOptions:
    names = [order_setting(settings), "shared_alpha", "penalty", "weighting"]
    if settings.penalty != "none":
        names.append("penalty_weight")
    if settings.weighting != "uniform":
        names.append("weighting_method")
    return head_options(settings, names)


def named_options(settings: Settings) -> HeadOptions:
    orders = [order_setting(settings)] if takes_orders(settings) else []
    return head_options(settings, ["head", "head_args", *orders])


def head_in_training(settings: Settings, head: HeadPlan) -> HeadOptions | None:
    """Return the head that the model trains with. Batches are never cut otherwise for a head."""
    if not trains_in_turns(settings) or batches_lack(settings, head):
        return None
    return head.fixed


def batches_lack(settings: Settings, head: HeadPlan) -> str:
    """Return the flag without which the batches do not hold what the head reads, or ""."""
    if head.autoregression and (order := max(head.autoregression.orders)) > settings.burn_in:
        return f"--burn_in {order}"
    in_step = settings.in_step or entry_of(settings).supports.joint
    if head.other and head_from(head.other).across_series and not in_step:
        return "--in_step true"
    return ""


def model_settings(settings: Settings, head: HeadOptions | None) -> Settings:
    """Return only the settings that the model takes, with the head that it trains with."""
    of_some_model = {name for entry in CATALOGUE.values() for name in entry.reads.split()}
    of_this_model = {name for entry in entries_of(settings) for name in entry.reads.split()}
    left_out = HEAD_SETTINGS | (of_some_model - of_this_model)
    if settings.optimizer != "natural":
        left_out |= {"damping"}
    if settings.adapt == "none":
        left_out |= {"adapt_rate"}
    if head is None or head.weighting == "uniform":
        left_out |= {"weight_backbone"}
    taken = {name: v for name, v in settings.subset(Settings).items() if name not in left_out}
    return replace(Settings(**taken), **(head or HeadOptions(order=0)).subset(HeadOptions))
