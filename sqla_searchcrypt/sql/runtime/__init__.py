"""Run time: the plan, look-ups, encrypting parameters and decrypting results."""
