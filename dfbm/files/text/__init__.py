"""Parse tables in text files: their dialect, their first lines, and then all their cells."""
