"""The laws of motion: transition probabilities, moments and paths."""
