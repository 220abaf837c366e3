"""Where the work runs: processes, a scheduler or a job queue."""
