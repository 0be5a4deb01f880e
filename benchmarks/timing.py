"""Timing in turns, so that a drift in the machine's speed falls on every contender alike."""

import argparse
import multiprocessing
import platform
import resource
import subprocess
import sys
import time
from typing import NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    median: float  # milliseconds
    spread: float  # the interquartile range over the median

    def __str__(self):
        return f"{self.median:.1f} ±{self.spread:.0%}"


def once(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, 1e3 * (time.perf_counter() - start)


def in_turns(functions, rounds):
    """A `Timing` for each function in a dict. Each has a warm-up call first."""
    samples = {name: [] for name in functions}
    for _ in range(rounds + 1):
        for name, function in functions.items():
            samples[name].append(ms := once(function)[1])
            # BLAS threads spin for a while after a call, and would slow the next contender.
            time.sleep(min(3 * ms, 100) / 1e3)
    quartiles = {name: np.percentile(ms[1:], [25, 50, 75]) for name, ms in samples.items()}
    return {name: Timing(mid, (high - low) / mid) for name, (low, mid, high) in quartiles.items()}


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(title, *cells):
    print(f"\n{title} (JAX {jax.__version__}, Python {platform.python_version()})\n")
    print_row(*cells)
    print_row(*["---"] * len(cells))


def milliseconds(programs, arguments, rounds, repeats=1):
    """The median time of each program on the same arguments. Short ones need `repeats`."""
    arguments = jax.device_put(arguments)

    def repeated(program):
        return lambda: [jax.block_until_ready(program(*arguments)) for _ in range(repeats)][-1]

    times = in_turns({name: repeated(program) for name, program in programs.items()}, rounds)
    return {name: time.median / repeats for name, time in times.items()}


def first_call(module, *names, rounds=3):
    """Seconds for the first call of `module.first_call_program(*names)`, in fresh processes."""
    script = (
        f"import jax; from benchmarks import timing, {module}\n"
        f"jax.config.update('jax_enable_x64', {jax.config.jax_enable_x64})\n"
        f"program, arguments = {module}.first_call_program(*{names!r})\n"
        "arguments = jax.block_until_ready(jax.device_put(arguments))\n"
        "print(timing.once(lambda: jax.jit(program)(*arguments))[1] / 1e3)"
    )
    command = [sys.executable, "-c", script]
    return np.median([float(subprocess.check_output(command)) for _ in range(rounds)])


def in_fresh_process(function, *arguments):
    """At this one's precision."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_set_precision, (jax.config.jax_enable_x64,))
        return pool.apply(function, arguments)


def _set_precision(x64):
    jax.config.update("jax_enable_x64", x64)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def kernels(program, *arguments):
    return jax.jit(program).lower(*arguments).compile().as_text().count(" fusion(")


def parse(description, tables, argv=None, **flags):
    """Options that the benchmarks share. `options.tables` are those to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=[table.__name__ for table in tables])
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--rounds", type=int, default=7)
    for name, settings in flags.items():
        parser.add_argument(f"--{name}", **settings)
    options = parser.parse_args(argv)
    options.tables = [t for t in tables if not options.only or t.__name__ in options.only]
    jax.config.update("jax_enable_x64", not options.float32)
    return options
