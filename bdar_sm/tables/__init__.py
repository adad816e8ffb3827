"""Tables and their notes, as text, HTML, CSV and LaTeX."""
