"""The presets of `auto`, each a table of members."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from datamodules.series.panel import Panel
from datamodules.series.split import Split
from tsl.catalogue import CATALOGUE
from tsl.models.ensemble.members import MANY_SERIES, Member, Size
from tsl.settings import Settings

SHORT_SERIES = 400  # rows
LONG_SERIES = 2_000  # rows, which a series' own curves need, as do long windows
MEMBER_TOKENS = 3_000  # that a pretrained member reads on held-out rows, or one forecast's if more
GROWTH_PRIOR = 60.0  # against about 10 for all others
PRETRAINED_PRIOR = 1.0  # against 1 for the average of the cheap members


@dataclass(frozen=True)
class Preset:
    members: tuple[Member, ...]  # the most useful first, since the budget may end the list early
    allowance: float  # the estimated seconds that a member may cost for each unit of its prior
    scored_forecasts: int  # on the held-out rows
    weighing_forecasts: int  # those of them that weigh the members
    # `fast` is mostly its trees, which gain more from threads than from a second process.
    in_processes: bool

    def members_for(self, panel: Panel, split: Split, size: Size) -> list[Member]:
        return [
            member
            for member in self.members
            if member.suits(size)
            and member.seconds(size) <= self.allowance * member.prior(size)
            and member.can_learn(panel, split)
        ]


def rows_from(least: int) -> Callable[[Size], bool]:
    return lambda size: size.rows >= least


def has_rare_demand(size: Size) -> bool:
    return size.rare_demand


def has_curves(size: Size) -> bool:
    return size.known_numbers > 0 and size.length >= LONG_SERIES


def many_short_series(size: Size) -> bool:
    return size.series > MANY_SERIES[0] and size.length < SHORT_SERIES and size.rows >= 1_000


def long_and_plain(size: Size) -> bool:
    """A window network reads no covariate, so the table's learners beat it where there are any."""
    return not size.has_future and size.length >= LONG_SERIES


def smoothing_seconds(size: Size) -> float:
    return 1e-5 * min(size.rows, 1_500 * size.series)


def search_seconds(size: Size) -> float:
    """For ETS, whose search goes row by row. It is cheap enough for `good` at any size."""
    return min(0.1 + 6e-4 * size.length + 1e-3 * size.series, 4.0)


def window_seconds(size: Size) -> float:
    return 4 + 2e-5 * min(size.rows, 150_000) * size.designs**0.5


def sequence_seconds(size: Size) -> float:
    return 4 + 0.05 * size.series + 1e-4 * size.rows * size.horizon**0.5


def regression_seconds(size: Size) -> float:
    return size.designs * (0.005 * size.series + 2e-5 * size.rows)


def on_the_table(name: str, model: str, priors: tuple[float, float], **arguments: object) -> Member:
    return Member(name, model, priors, suits=rows_from(100), arguments=arguments)


def on_windows(name: str, **arguments: object) -> Member:
    return Member(name, "nbeats", (1, 2.5), window_seconds, many_short_series, arguments=arguments)


def cheap_members() -> tuple[Member, ...]:
    listed = [name for name, entry in CATALOGUE.items() if entry.candidate]
    return (
        # It follows the latest level. That is worth more after a change than held-out rows show.
        Member("Theta", "theta", (1.5, 1.5), always=True),
        *(Member(name, name, (0.6, 1.8), search_seconds) for name in listed),
        Member("linear", "linear", (0.6, 0.3), lambda size: 1e-5 * min(size.rows, 80_000)),
        Member("Theta on logs", "theta", (0.5, 0.8), smoothing_seconds, logs=True),
        # The others all damp a trend. Where it has never slackened, they are the ones in doubt.
        Member(
            "growth",
            "theta",
            (GROWTH_PRIOR, GROWTH_PRIOR),
            suits=lambda size: size.compounds,
            arguments={"method": "growth"},
            logs=True,
        ),
        Member("Croston", "croston", (1, 1), suits=has_rare_demand),
        Member("regression", "regression", (0.6, 0.3), regression_seconds, rows_from(20), near=2),
    )


def fast() -> Preset:
    # Twice the effort would be 1.5% better, and slower than mlforecast.
    trees = on_the_table("trees", "trees", (3, 2), effort=0.15)
    return Preset((trees, *cheap_members()), 0.3, 10_000, 5_000, in_processes=False)


def good() -> Preset:
    members = (
        on_the_table("quantile network", "quantile-net", (2.5, 0.8), effort=0.4, by_factors=True),
        on_the_table("trees", "trees", (3, 2), effort=0.4),
        Member("curves", "curves", (1, 1), lambda size: 0.3 * size.series, has_curves),
        *cheap_members(),
        Member("N-BEATS", "nbeats", (1.5, 2.5), window_seconds, long_and_plain),
        on_windows("short N-BEATS", spans=2.5),
        on_windows("very short N-BEATS", spans=1.5),
        Member("LSTM", "lstm", (1, 1), sequence_seconds, rows_from(300), near=5),
    )
    return Preset(members, 4.0, 50_000, 20_000, in_processes=True)


def pretrained_members(settings: Settings) -> list[Member]:
    """They share their prior. `--fine_tune` adds a trained copy of each."""
    names = settings.pretrained_names
    tuned = (False, True) if settings.fine_tune else (False,)
    prior = PRETRAINED_PRIOR / len(names) / len(tuned)
    return [
        Member(
            f"{name}, fine-tuned" if fine_tune else name,
            "chronos",
            (prior, prior),
            settings={"pretrained": (name,), "fine_tune": fine_tune},
            arguments={"scored_tokens": MEMBER_TOKENS},
            always=not fine_tune,
            costly=True,
        )
        for name in names
        for fine_tune in tuned
    ]


def preset_of(settings: Settings) -> Preset:
    if settings.preset == "fast":
        return fast()
    preset = good()
    if settings.preset == "best":
        return replace(preset, members=(*preset.members, *pretrained_members(settings)))
    return preset
