import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.slow
@pytest.mark.parametrize("part", ["optimizer", "a_set", "not (an_optimizer or a_set)"])
def test_the_cases_for_devices_pass_on_the_simulated_one(part):
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch lacks the hooks that the simulator needs")
    command = [sys.executable, "-m", "pytest", "-q", "tests/devices", "--device", "simulated", "-k", part]
    result = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-6000:]
