"""Self-contained web pages. Plotly's script comes from its wheel, so a page needs no network."""
