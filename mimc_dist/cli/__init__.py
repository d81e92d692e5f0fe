"""The `mimc` command: a thin layer over the public API, which it imports only when it is needed."""
