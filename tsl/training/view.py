"""How a network saw its data. A checkpoint keeps that, since the weights mean nothing without."""

from dataclasses import asdict
from typing import Any

from datamodules.base import SeriesDataModule
from datamodules.batches.normalisation import Normaliser
from datamodules.batches.segments import Shape

View = tuple[Shape, str, dict[str, Normaliser] | None]


def plain(data: SeriesDataModule) -> dict[str, Any]:
    named = zip(data.panel.series, data.prepared[1], strict=True)
    normalisers = {one.id: tuple(vars(normaliser).values()) for one, normaliser in named}
    return {"shape": asdict(data.shape), "transform": data.transform, "normalisers": normalisers}


def restored(view: dict[str, Any], data: SeriesDataModule) -> View:
    normalisers = {name: Normaliser(*values) for name, values in view["normalisers"].items()}
    return Shape(**view["shape"]), view["transform"], normalisers
