"""`Panel`, and the readers that make one from a frame or a file."""
