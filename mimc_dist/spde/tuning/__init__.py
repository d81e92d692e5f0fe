"""What is learnt of an equation before a run."""
