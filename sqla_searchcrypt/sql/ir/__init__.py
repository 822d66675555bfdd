"""Compile time: what the rules work with."""
