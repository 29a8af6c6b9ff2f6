"""How a network saw its data. A checkpoint keeps that, since the weights mean nothing without."""

from dataclasses import asdict, replace
from typing import Any

from datamodules.base import SeriesDataModule
from datamodules.batches.choosing import choose_transform
from datamodules.batches.normalisation import Normaliser
from datamodules.batches.segments import Shape
from datamodules.batches.shapes import lag_shape

View = tuple[Shape, str, dict[str, Normaliser] | None]


def plain(data: SeriesDataModule) -> dict[str, Any]:
    named = zip(data.panel.series, data.prepared[1], strict=True)
    normalisers = {one.id: tuple(vars(normaliser).values()) for one, normaliser in named}
    return {"shape": asdict(data.shape), "transform": data.transform, "normalisers": normalisers}


def restored(view: dict[str, Any] | None, data: SeriesDataModule) -> View:
    if view is not None:
        normalisers = {name: Normaliser(*values) for name, values in view["normalisers"].items()}
        return Shape(**view["shape"]), view["transform"], normalisers
    # Format 1 kept no view. Its lags began at 1 under every transform.
    options = data.options
    lags = 2 if options.lags == 1 and options.transform != "none" else options.lags
    shape = replace(
        lag_shape(data.panel, data.split, replace(options, lags=lags), "none"), period=1
    )
    transform = options.transform
    if transform == "auto":
        transform = choose_transform(data.panel.series, data.split, lambda _: shape)
    return shape, transform, None
