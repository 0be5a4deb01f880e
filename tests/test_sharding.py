"""Several devices and several processes, which each need a fresh interpreter."""

import re
import socket

import pytest
from helpers import run_python


@pytest.mark.slow
def test_four_devices():
    output = run_python("-m", "pytest", "-q", "tests/sharded_checks.py", JAX_NUM_CPU_DEVICES="4")
    assert "passed" in output and "skipped" not in output


@pytest.mark.slow
def test_two_processes():
    addresses = {entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)}
    if not all(address.startswith("127.") or address == "::1" for address in addresses):
        pytest.skip("Gloo would listen beyond loopback, as the host name resolves elsewhere")
    output = run_python("examples/two_processes.py")
    errors = re.findall(r"500 rows of Q, error (\d\.\de[-+]\d+)", output)
    assert len(errors) == 4 and all(float(error) < 1e-14 for error in errors)
