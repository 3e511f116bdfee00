"""Device families as data: what their registers mean, and the steps that command them."""
