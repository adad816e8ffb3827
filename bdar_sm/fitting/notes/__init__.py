"""The notes and warnings that say what a fit means, and what limits it."""
