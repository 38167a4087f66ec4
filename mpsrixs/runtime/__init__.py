"""Private. Tasks, checkpoints, threads and memory: no physics."""
