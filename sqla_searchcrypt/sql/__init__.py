"""Statements: comparators, exact matching, writes, rewriting and refusals."""
