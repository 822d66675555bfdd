[alembic]
script_location = ${script_location}
prepend_sys_path = .
path_separator = os

# Where the models' MetaData is, as module:attribute.
target_metadata = myapp.models:Base.metadata

# The environment variable DATABASE_URL takes precedence, and keeps a password out of this file.
sqlalchemy.url = sqlite+aiosqlite:///app.db

[loggers]
keys = root,alembic

[handlers]
keys = console

[formatters]
keys = generic

[logger_root]
level = WARNING
handlers = console

[logger_alembic]
level = INFO
handlers =
qualname = alembic

[handler_console]
class = StreamHandler
args = (sys.stderr,)
formatter = generic

[formatter_generic]
format = %(levelname)-5.5s [%(name)s] %(message)s
