"""Where work runs: helper processes, ranks and Ray."""
