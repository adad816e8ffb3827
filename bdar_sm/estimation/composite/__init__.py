"""The pairwise composite likelihood of many series."""
