"""The starting values of the search."""
