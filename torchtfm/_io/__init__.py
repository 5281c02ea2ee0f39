"""Model files and pickles: the container, the schemas' mechanism and the migrations."""
