"""The chunk plan, task graphs, labels and clusters."""
