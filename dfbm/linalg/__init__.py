"""Cholesky factors of the covariance of a path's steps, behind the one interface `Factor`."""
