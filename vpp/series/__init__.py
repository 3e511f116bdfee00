"""Time series: the slots of a horizon, prices and profiles, and the tables that they are read from."""
