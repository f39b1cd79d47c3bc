"""All that knows of streamlines."""
