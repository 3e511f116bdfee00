"""From a `Problem` to a `Plan`. docs/model.md has the mathematics."""
