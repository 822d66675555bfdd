"""A throwaway PgBouncer on loopback."""

import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.integration.tools import free_port
from tests.support.databases import connected, missing

# Round robin, so that one client's transactions go to different connections to the server.
SETTINGS = """
[databases]
{url.database} = host={host} port={server_port} user={url.username} {password}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
server_round_robin = 1
log_connections = 0
log_disconnections = 0
"""


@contextmanager
def pgbouncer(url):
    """Yields a URL that reaches the same database through it, in transaction mode."""
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if program is None:
        missing("PgBouncer is not installed")
    with connected(url) as engine, engine.connect() as connection:
        url = url.set(username=connection.exec_driver_sql("SELECT current_user").scalar())
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "pgbouncer.ini")
        settings.write_text(
            SETTINGS.format(
                url=url,
                host=url.host or "localhost",
                server_port=url.port or 5432,
                password=f"password='{url.password}'" if url.password else "",
                port=port,
            )
        )
        user = ["--user=nobody"] if os.geteuid() == 0 else []  # It refuses to run as root.
        with subprocess.Popen([program, *user, settings], stderr=subprocess.PIPE) as process:
            try:
                assert any(b"process up" in line for line in process.stderr), "it did not start"
                pooled = url.set(host="127.0.0.1", port=port)
                _open_server_connections(pooled, 3)
                yield pooled
            finally:
                process.kill()


def _open_server_connections(pooled, count):
    with connected(pooled) as engine, ExitStack() as stack:
        for _ in range(count):
            stack.enter_context(engine.connect()).exec_driver_sql("SELECT 1")
