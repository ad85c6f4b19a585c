"""Worker processes, on this machine or behind MPI ranks."""
