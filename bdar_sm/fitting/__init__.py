"""A model before it is fitted, and after: `Specification` and `Fit`."""
