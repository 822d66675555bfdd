"""Holds the backend of MariaDB and MySQL, and the modules that only it uses."""
