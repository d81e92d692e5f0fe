"""Users' TOML files, of problems and of job queues: reading them, and checking their keys."""
