"""What the fleet sells: products, offers and awards, the score, events and peaks."""

from vpp.markets.products import DEFAULT_MEAN_SIGNAL, Product, Rules, regulation_pay, regulation_wear

__all__ = ["DEFAULT_MEAN_SIGNAL", "Product", "Rules", "regulation_pay", "regulation_wear"]
