"""The rank rules, one family a file."""
