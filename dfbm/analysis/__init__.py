"""Streaming moments, verification, estimates, and readers of other tools' files."""
