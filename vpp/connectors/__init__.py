"""Links to outside parties: the trading desk, price feeds, outside forecasts, webhooks and a Dask cluster."""
