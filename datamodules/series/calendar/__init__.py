"""Shapes that come round with the dates, which are taken out before any model sees a series."""
