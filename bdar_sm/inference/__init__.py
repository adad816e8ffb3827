"""Work on one fit: intervals, tests, the bootstrap, marginal effects and checks."""
