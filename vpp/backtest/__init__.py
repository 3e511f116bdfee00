"""The closed loop on a simulated clock, with `profiles` as the truth."""
