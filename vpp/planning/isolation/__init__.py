"""Finds the sites that cannot be planned and leaves them out, so that the others still are."""
