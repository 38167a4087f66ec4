"""Private. Read and check a job, and turn its keys into physics objects."""
