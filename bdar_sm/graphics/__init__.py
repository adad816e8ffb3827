"""Figures, drawn from tables that the layers above have computed.

`canvas` lays out a figure, and `labels` fits the user's text to it. The other modules
each draw one kind of figure. All sizes are in inches. They are choices of layout, and
``tests/graphics/test_legible.py`` checks that no label is cut off or covered with them.

Matplotlib is optional, so it is imported only inside functions.
"""
