"""From series to batches: normalisation, segments and their order."""
