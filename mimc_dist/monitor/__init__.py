"""The terminal, the dashboard page and the report, all drawn from one snapshot type."""
