"""One module for each format of file; each gives a table."""
