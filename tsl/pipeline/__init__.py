"""Fit, backtest, and one step of model, head and intervals."""
