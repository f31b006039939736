import os
import subprocess
import sys
from pathlib import Path

import pytest

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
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
