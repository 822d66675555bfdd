"""Whether each statement on a connection commits by itself."""

from typing import Any

from sqlalchemy import Connection


def autocommits(connection: Connection) -> bool:
    """Asks the driver, since `connect_args` can set this without SQLAlchemy's knowledge."""
    adapted: Any = connection.connection.dbapi_connection
    driver: Any = connection.connection.driver_connection
    if connection.dialect.name == "sqlite":
        # An application may turn off the driver's transactions and emit BEGIN from an event.
        connection.exec_driver_sql("SELECT 1").close()
        unmanaged = driver.isolation_level is None or getattr(driver, "autocommit", None) is True
        return unmanaged and not driver.in_transaction
    if hasattr(driver, "get_autocommit"):
        return bool(driver.get_autocommit())
    return getattr(adapted, "autocommit", False) is True
