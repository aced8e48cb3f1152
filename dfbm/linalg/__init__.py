"""The Cholesky factor of a process's increments, in linear time and memory."""
