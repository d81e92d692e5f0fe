"""What a run is asked to estimate, and how, in terms that fit both an SPDE and a user's solver."""
