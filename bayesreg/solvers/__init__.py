"""The lasso and the graphical lasso."""

__all__: list[str] = []
