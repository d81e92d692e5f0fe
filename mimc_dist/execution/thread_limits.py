"""The environment that keeps numerical libraries to one thread."""

#: One process samples on each core, so more threads would only compete. The last variable is for
#: Apple's Accelerate, which cannot be limited once it is loaded.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
