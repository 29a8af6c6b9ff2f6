"""From a panel to a pipeline, its states and its backtest."""
