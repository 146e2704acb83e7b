"""Best-subset regression."""

__all__: list[str] = []
