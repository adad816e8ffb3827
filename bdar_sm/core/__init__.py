"""What every layer uses: array helpers, checks, warnings and derivatives."""
