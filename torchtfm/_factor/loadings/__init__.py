"""The estimators of loadings, one family a file."""
