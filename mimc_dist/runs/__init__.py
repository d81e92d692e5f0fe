"""The public functions, which put a problem, a schedule, some workers and the monitors together."""
