"""Weighted sums of models, and the two ways to find their weights."""
