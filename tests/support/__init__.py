"""Real servers, brokers and processes for tests, all on loopback."""

import os
import shutil
import socket

import pytest


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def absent(what):
    """Skip for want of third-party software, except in CI, which installs it all."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or absent(name)
