"""This package. An index that is not unique gets its width from the planner."""

import os

from sqlalchemy import Column

from sqla_searchcrypt import BlindIndex, EncryptedString, Keyring, OPEInteger, configure, warm_up


def columns(unique, rows):
    configure(Keyring.parse(os.environ["BENCHMARK_KEY"]))
    warm_up()
    index = BlindIndex(unique=True) if unique else BlindIndex(expected_rows=rows)
    return Column(EncryptedString(), index), Column(OPEInteger())
