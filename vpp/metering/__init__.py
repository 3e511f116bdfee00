"""Turns readings into checked columns, and those into the ledger, peaks and the batteries' health."""
