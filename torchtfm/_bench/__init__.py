"""`python -m torchtfm bench`: a report on this machine's GPU, fit to be pasted into an issue."""
