"""What users declare: column types, indexes, and the sibling columns that follow from them."""
