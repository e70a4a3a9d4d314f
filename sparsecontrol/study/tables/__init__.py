"""One reader for each table of the study file."""
