"""The ways to store an email and an income. A worker process imports only the one that it runs.

Each module has `columns(unique, rows)`, which gives the two columns for a table of that size.
"""

PLAINTEXT, SEARCHCRYPT, UTILS = "plaintext", "searchcrypt", "utils"
