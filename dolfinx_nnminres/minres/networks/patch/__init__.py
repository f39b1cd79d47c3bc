"""ReLU neurons on the patch of each vertex, whose kinks are trained by descent."""
