"""Time: labels, frequencies, the order of the rows and skipped periods."""
