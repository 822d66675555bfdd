"""What takes part while a statement is being built: the column types and their operators."""
