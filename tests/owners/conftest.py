import pytest
from sqlalchemy import create_engine

from sqla_searchcrypt import KeyStore, configure
from tests.support.rings import RING


@pytest.fixture
def store(_keys, tmp_path):
    """An empty key store that the process is configured with."""
    engine = create_engine(f"sqlite:///{tmp_path / 'keys.db'}")
    found = KeyStore(engine)
    found.create()
    configure(RING, owners=found)
    yield found
    engine.dispose()
