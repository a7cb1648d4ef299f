"""The earlier home of these names."""

from eeq.tables.panel import Lag, Panel, add_lags, find_lags

__all__ = ["Lag", "Panel", "add_lags", "find_lags"]
