"""Run a job, and send this process a signal at some step of a stage.

Arguments: job, checkpoint folder, stage, step, signal name. Prints one line for each step.
"""

import os
import signal
import sys
from pathlib import Path

from mpsrixs.driver._run import run_job
from mpsrixs.job._read import read_job

if __name__ == "__main__":
    job, folder, stage, step, name = sys.argv[1:]
    seen = []

    def progress(label, *_):
        print(label, flush=True)
        seen.append(label)
        if label == stage and seen.count(stage) == int(step):
            os.kill(os.getpid(), signal.Signals[name])

    run_job(read_job(job), Path(folder), progress=progress)
