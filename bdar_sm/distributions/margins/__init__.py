"""The distribution of one series' innovations."""
