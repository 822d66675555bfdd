"""What is known about a statement while it is compiled: scopes, expressions and conditions."""
