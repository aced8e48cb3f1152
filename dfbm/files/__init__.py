"""Open anything that holds paths, with a reader for each format; and export paths to files."""
