"""The estimand (an SPDE's quantities or a user's sampler) and the settings of a run."""
