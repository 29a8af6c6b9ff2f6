"""From a long frame to a panel: the clock, seasons, covariates and cleaning."""
