"""A plan as people and scripts read it: a summary, tables and a page of charts."""
