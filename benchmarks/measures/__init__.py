"""Error measures that share nothing with the solver."""
