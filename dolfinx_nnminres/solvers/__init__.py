"""The methods, as peers, and the mass matrix and the report that they share."""
