"""One summary type for text, HTML and LaTeX, and plots of plain tables."""
