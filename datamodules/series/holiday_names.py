"""Tell which of a run's holidays a name stands for, though the package may have renamed it."""

from collections.abc import Collection, Mapping, Sequence

SAME_DAYS = 0.5  # the share of a holiday's days on which another name must fall, to be the same


def matched_by_days(
    names: Sequence[str], days: Sequence[Collection[int]], present: Mapping[str, set[int]]
) -> dict[str, int]:
    """Return each present name's place among the stored `names`, which fell on these `days`.

    >>> matched_by_days(["Labor", "Thanksgiving"], [[5], [9]], {"Turkey Day": {9}, "New": {1}})
    {'Turkey Day': 1}
    """
    places = {}
    for name, own_days in present.items():
        shares = [len(own_days & {*old}) / max(min(len(own_days), len(old)), 1) for old in days]
        if name in names and shares[names.index(name)] > SAME_DAYS:
            places[name] = names.index(name)
        elif max(shares, default=0) > SAME_DAYS:
            places[name] = shares.index(max(shares))
    return places
