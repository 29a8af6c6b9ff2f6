"""From point forecasts to intervals, and the limits that both must keep."""
