import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
needs_fsdp = pytest.mark.skipif(not hasattr(torch.cpu.Stream, "record_event"), reason="this torch has no FSDP2 on CPUs")


@pytest.mark.parametrize("kind", ["ddp", "ddp_views", pytest.param("fsdp", marks=needs_fsdp)])
def test_two_processes_match_one(kind, tmp_path):
    command, logs = [sys.executable, "-m", "tests.optim.distributed_worker"], tmp_path / "output.txt"
    with logs.open("w") as output:
        options = {"cwd": Path(__file__).parents[2], "env": os.environ | LOOPBACK, "stdout": output, "stderr": output}
        workers = [subprocess.Popen([*command, str(rank), str(tmp_path), kind], **options) for rank in range(2)]
        try:
            codes = [worker.wait(timeout=300) for worker in workers]
        finally:
            for worker in workers:
                worker.kill()
    assert codes == [0, 0], logs.read_text()[-4000:]
    assert list((tmp_path / "rank_0").glob("events.*")) and not (tmp_path / "rank_1").exists()
