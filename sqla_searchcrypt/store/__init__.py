"""The key store: a database that holds a wrapped key for each owner of rows."""
