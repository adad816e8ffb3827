"""The sum over hidden states, such as the values that a gap leaves out."""
