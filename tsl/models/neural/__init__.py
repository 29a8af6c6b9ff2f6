"""Networks as models: training one, and running the trained weights."""
