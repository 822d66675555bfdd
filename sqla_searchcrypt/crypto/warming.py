"""Loads both kernels ahead of need."""

from sqla_searchcrypt.crypto import range_terms
from sqla_searchcrypt.crypto.kernels.loading import loader


def warm_up() -> None:
    """Loads the compiled kernels now, so that the first bulk write and the first reads are fast.

    Where one cannot run, the libraries keep doing its work. Call it as a process starts::

        configure(EnvironmentProvider())
        warm_up()
    """
    range_terms.warm_up()
    loader.load()
