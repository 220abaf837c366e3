"""Running work on files: one job, batches, clusters, resume and reports."""
