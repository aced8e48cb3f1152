"""`fit`: the exact likelihood of fBm on any times, a test of the model, and forecasts."""
