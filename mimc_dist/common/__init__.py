"""What every layer shares: array types, errors and the table of bases."""
