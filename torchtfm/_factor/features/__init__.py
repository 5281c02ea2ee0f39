"""`fit_features`: a few columns that sum a large panel up for another model."""
