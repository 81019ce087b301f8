import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def test_ctrl_c_ends_running_calls_unless_the_user_handles_it():
    result = subprocess.run(
        [sys.executable, HERE / "interrupted.py"],
        env=os.environ | {"PYTHONPATH": str(HERE.parents[1])},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
