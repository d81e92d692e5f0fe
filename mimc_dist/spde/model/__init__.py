"""What the equation is, and what is asked of it."""
