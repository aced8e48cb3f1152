"""Descriptions of runs, and the samplers that draw them into plain arrays."""
