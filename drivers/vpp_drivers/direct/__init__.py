"""Drives devices that do not speak the protocol: it reads them, applies the command law for them, and writes."""
