"""A subset's free energy, CV error and BIC, for every search.

`criteria` scores subsets from the Gram matrices of `problem`, compiled and in bulk. `refit` scores
the few that are reported from the `factors` of their rows, accurately, and is what the tests hold
the others to.
"""

__all__: list[str] = []
