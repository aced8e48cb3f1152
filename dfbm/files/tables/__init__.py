"""Find the paths in a table of any format: which columns hold their values, names and times."""
