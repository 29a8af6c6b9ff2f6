"""TensorBoard's first screen. Its tags are sorted by name, so these are numbered."""

GROUP = "0 overview"
CARDS = {
    "val_loss": "1 loss with the head",
    "val_backbone_loss": "2 loss without it",
    "pacf": "3 PACF of the errors",
    "ljung_box/ipe_after": "4 share of white series (IPE)",
    "alpha/lag_1": "5 alpha at lag 1",
    "bound/discrepancy": "6 discrepancy",
}


def tags_of(tag: str) -> list[str]:
    """Return a tag, and its name in the overview if it has one."""
    return [tag, f"{GROUP}/{CARDS[tag]}"] if tag in CARDS else [tag]
