"""Private. From a job to its result: choose a backend, open a session, run and scan."""
