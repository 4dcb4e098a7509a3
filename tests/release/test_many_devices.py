import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxent


def run_together(*argument_lists):
    command = [sys.executable, str(Path(__file__).with_name("spread.py"))]
    # A proxy must not come between two processes on loopback.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["PYTHONPATH"] = os.pathsep.join(str(Path(__file__).parents[up]) for up in (1, 2))
    options = {"env": environment, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([*command, *map(str, arguments)], **options) for arguments in argument_lists]
    try:
        for process in processes:
            output = process.communicate(timeout=600)[0]
            assert process.returncode == 0 and "agreed" in output, output[-4000:]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_four_devices_agree_with_one():
    run_together([])


def test_two_hosts_agree_with_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    run_together([port, 0], [port, 1])


def test_devices_are_checked(key):
    with pytest.raises(jaxent.InputError, match="list of different ones"):
        jaxent.sample(lambda x: x * x, 0.0, key=key, devices=2 * jax.devices())
