"""The compiled part of the sweep, from one move of one battery up to a pass over the sites."""
