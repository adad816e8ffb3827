"""The statsmodels classes, the summary's text and the saved format."""
