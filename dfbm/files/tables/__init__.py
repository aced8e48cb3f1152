"""Tables of any format: which columns hold the paths, their names and their times."""
