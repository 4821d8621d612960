"""What knows nothing of the subject: batching, scans, descent and Krylov methods."""
