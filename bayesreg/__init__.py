"""Regression for tables that least squares cannot take."""

__version__ = "0.1.0"

__all__: list[str] = []
