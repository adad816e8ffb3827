"""Summaries and their export as text, HTML, CSV and LaTeX.

The package fills a `Report` with a title, `Table` objects and notes, which a user may
edit. To be written, the report is read into a `Document`, in the `Style` that the user
asks for. Each format is one function of a `Document`, in `writers` or in `latex`.
"""
