"""The distribution of one series' innovations; `margin` defines the interface."""
