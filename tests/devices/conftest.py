"""Fixtures for ``pytest --device NAME``. Without that option, tests/test_simulated_device.py runs this folder."""

from contextlib import nullcontext

import pytest
import torch


@pytest.fixture(scope="session")
def simulator(request):
    if request.config.getoption("--device") != "simulated":
        pytest.skip("only the simulated device counts its kernels, and imitates others")
    from . import simulator

    return simulator


@pytest.fixture(scope="session", autouse=True)
def device(request):
    """It is automatic, since the simulator has to be imported before the first backward pass."""
    name = request.config.getoption("--device")
    if name is None:
        pytest.skip("pass --device")
    return request.getfixturevalue("simulator").DEVICE if name == "simulated" else torch.device(name)


@pytest.fixture(params=["plain", "default device", "no float64"])
def setting(request, device):
    """Makes the context in which a case runs on the device."""
    if request.param == "no float64":
        return request.getfixturevalue("simulator").mps
    return (lambda: device) if request.param == "default device" else nullcontext
