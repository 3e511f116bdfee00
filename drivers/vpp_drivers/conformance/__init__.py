"""Puts one device through its paces, and judges it by measured power."""
