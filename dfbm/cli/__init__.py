"""The dfbm command."""
