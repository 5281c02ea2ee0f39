"""The path of a fit, one step a file."""
