"""Starting values: moment estimates first, then starts that look for other maxima."""
