"""The tools that build the manual. None of them is installed with dfbm."""
