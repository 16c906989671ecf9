"""Processes on loopback that end with the test that started them."""

import os
import socket
import subprocess
import time
from pathlib import Path

import pytest

DEPLOY = Path(__file__).parent.parent / "deploy"


def eventually(condition):
    """The time limit only ends a hung test."""
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end, "the condition never came true"
        time.sleep(0.02)


def listens(port, host="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [bound.getsockname()[1] for bound in sockets]
    for bound in sockets:
        bound.close()
    return ports


class Site:
    def __init__(self, folder):
        self.folder = folder
        self.processes = []

    def start(self, port, *command, env=None, host="127.0.0.1"):
        """Returns once the process listens on `port`."""
        process = subprocess.Popen([str(word) for word in command], cwd=self.folder, env=env)
        self.processes.append(process)
        eventually(lambda: process.poll() is not None or listens(port, host))
        assert process.poll() is None, f"{command[0]} did not start"
        return process

    def node(self, http, resp, *flags):
        command = [os.environ["LARDER"], "serve", "--max-memory", "64MiB", "--log-level", "warn"]
        return self.start(resp or http, *command, "--port", http, "--resp-port", resp, *flags)

    def configure(self, name, ports):
        """A copy of a file in deploy/ with only its ports changed."""
        text = (DEPLOY / name).read_text()
        for shipped, port in ports.items():
            assert text.count(f"127.0.0.1:{shipped}") == 1
            text = text.replace(f"127.0.0.1:{shipped}", f"127.0.0.1:{port}")
        (self.folder / name).write_text(text)
        return self.folder / name


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    for process in site.processes:
        process.kill()
        process.wait()


def node_test(name, port):
    """Runs the tests of one Node file against `port`."""
    command = ["node", "--test", Path(__file__).with_name(name)]
    subprocess.run(command, env={**os.environ, "RESP_PORT": str(port)}, check=True, timeout=120)
