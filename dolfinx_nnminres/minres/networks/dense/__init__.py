"""Dense torch modules as test functions, trained by descent."""
