"""Models of a table with a row for each origin and step: boosted trees, and a quantile network."""
