"""Reads time series from users' files, in any format that they commonly come in."""
