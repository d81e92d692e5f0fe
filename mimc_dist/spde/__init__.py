"""The spectral exponential integrator for dX + AX dt = F(X) dt + (I + GX) dW, as a hierarchy."""
