"""`vpp settle`'s files: the records and meter readings that it takes, and the statements that it writes."""
