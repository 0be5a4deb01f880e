"""The demo, the benchmarks at tiny sizes, and the Python blocks of the README and the manual."""

import re

import pytest
from helpers import ROOT, public_data, run_python

import jax_bqr as bqr

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_python_blocks_run_in_order(page):
    assert run_python("-c", code_of(page) + "\nprint('finished')").endswith("finished\n")


def test_every_public_name_has_an_example():
    code = "".join(map(code_of, PAGES))
    assert [name for name in bqr.__all__ if f"bqr.{name}" not in code] == []


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [None, "mhd1280b.mtx", "lund_b.mtx"])
def test_demo(matrix):
    arguments = [public_data(f"matrices/{matrix}")] if matrix else []
    # With XLA's own settings, as users have them.
    output = run_python("-m", "examples.demo", *arguments, XLA_FLAGS="")
    errors = re.search(r"jax_bqr.qr +(\S+) +(\S+)", output).groups()
    assert all(float(error) < 1e-12 for error in errors)


@pytest.mark.slow
def test_benchmark_of_qr():
    output = run_python("-m", "benchmarks.qr", "--sizes=tiny", "--rounds=1", "--no-pymor")
    errors = re.findall(r"\| jax_bqr \|.* \| (\S+) \|$", output, re.M)
    assert len(errors) == 18 and all(float(error) < 1e-13 for error in errors)
