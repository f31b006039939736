import os
import random
from pathlib import Path

import numpy as np
import pytest
import torch

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
os.environ["OMP_NUM_THREADS"] = "1"  # the processes that tests start share the cores with other tests


def pytest_addoption(parser):
    parser.addoption("--device", help='run tests/devices on this accelerator, such as "cuda", or on "simulated"')


def pytest_ignore_collect(collection_path, config):
    """The simulator changes torch for good, so the cases for devices get a process of their own."""
    if collection_path.name.startswith("test_") and collection_path.suffix == ".py":
        return (collection_path.parent.name == "devices") != bool(config.getoption("--device")) or None
    return None


@pytest.fixture(autouse=True)
def seeded():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    np.random.seed(0)
    random.seed(0)


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the public problems in ../shared/data are absent")
    return DATA
