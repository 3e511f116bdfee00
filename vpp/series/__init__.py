"""Time series: the slots of a horizon, prices and profiles, and the files and feeds that they come from."""
