"""Offers, awards, their delivery and their scores. It does no I/O and reads no clock."""
