"""Checked input, and its sums over time: in memory, chunked or sharded."""
