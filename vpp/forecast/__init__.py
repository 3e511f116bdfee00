"""Forecasts of load, PV and unpublished prices, from their own history."""
