"""Infer H from paths: `estimate_hurst` here, and `fit` in `likelihood`."""
