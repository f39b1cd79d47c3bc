"""Problems, peers, error measures, and the scripts that print the tables of the manual."""
