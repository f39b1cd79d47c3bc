"""Where a DG solution is wrong, and where to cut its cells."""
