"""The 2D default: predict by DG on cut cells, then correct by one Uzawa update."""
