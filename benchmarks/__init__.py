"""This package beside plaintext and its peers. Run `python -m benchmarks --help`."""
