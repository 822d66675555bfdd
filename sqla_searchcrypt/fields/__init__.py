"""One column's values to ciphertexts and terms, and back."""
