"""The model of an SPDE problem: its equation, basis and quantities of interest."""
