"""Classical models, each a causal filter behind the `Model` interface."""
