"""The capacity products that the fleet sells, and what they pay and cost."""

from vpp.markets.products import DEFAULT_MEAN_SIGNAL, Product, Rules, regulation_pay, regulation_wear

__all__ = ["DEFAULT_MEAN_SIGNAL", "Product", "Rules", "regulation_pay", "regulation_wear"]
