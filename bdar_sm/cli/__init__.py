"""The command line and the reading of its files."""
