"""The report of `tagwarden validate`: one HTML file that can be mailed."""
