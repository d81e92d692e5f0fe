"""Users' formulas: parsed from text or traced from NumPy callables, and never executed as code."""
