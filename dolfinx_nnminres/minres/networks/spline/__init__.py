"""The shallow ReLU network in 1D, as a linear spline with free knots."""
