"""Run popsim in a subprocess, for failures that cannot be caused inside the test process."""

import subprocess
import sys
import time


def start_popsim(line, directory, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "popsim", *line.split()],
        cwd=directory,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_for_exit(process):
    try:
        stdout, stderr = process.communicate(timeout=120)
    finally:
        process.kill()
    assert "Traceback" not in stderr
    return process.returncode, stdout, stderr


def wait_until(condition, process=None):
    deadline = time.monotonic() + 120
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)
