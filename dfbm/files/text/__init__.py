"""Text tables: their dialect, their head, and their cells."""
