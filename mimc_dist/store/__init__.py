"""The run folder. No other package knows its format, and any migration of it belongs here."""
