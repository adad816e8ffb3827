"""From labels, dates and covariates to integer codes and arrays."""
