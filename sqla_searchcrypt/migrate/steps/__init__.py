"""How the operations of a script run: transactions, locks, DDL and the passes over rows."""
