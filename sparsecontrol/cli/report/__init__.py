"""The output folder: tables, charts and the HTML page."""
