"""Statistics in, requests for samples out. Nothing here samples, reads a clock or does I/O."""
