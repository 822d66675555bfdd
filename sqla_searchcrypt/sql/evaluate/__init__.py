"""The evaluator: computes SQL expressions in Python, exactly as each database would."""
