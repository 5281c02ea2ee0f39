"""Factor models of data with gaps, by EM."""
