"""Workers from a job queue: a profile, the job script made from it, and the jobs of a run."""
