"""The laws of paths: one file for each process, and the laws that are made from processes."""
