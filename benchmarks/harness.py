"""Timing and reporting for the benchmarks. Every figure is a ratio measured within one run."""

import statistics
import time

import jax
import numpy as np


def race(*contenders, rounds=21, seconds=0.15):
    """The median seconds per call of each function, warmed up and then timed in turns."""
    for contender in contenders:
        jax.block_until_ready(contender())
    times = [[] for _ in contenders]
    for _ in range(rounds):
        for contender, record in zip(contenders, times, strict=True):
            calls, stop = [], time.perf_counter() + seconds
            while not calls or time.perf_counter() < stop:
                start = time.perf_counter()
                jax.block_until_ready(contender())
                calls.append(time.perf_counter() - start)
            record.append(statistics.median(calls))
    return [statistics.median(record) for record in times]


def agree(ours, theirs, tolerance=1e-4):
    """Stop unless two results agree in the relative L² sense."""
    ours, theirs = (np.asarray(a, np.float64).ravel() for a in (ours, theirs))
    error = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    if not error <= tolerance:
        raise SystemExit(f"the results differ by {error:.2g}, so their times mean nothing")


def report(work, against, ours, theirs, *, at_least=None, at_most=None, unit="ms"):
    """Print a row of a Markdown table: `at_least` times as fast, or `at_most` times the cost."""
    if at_least is not None:
        ratio, target, met = (
            f"{theirs / ours:.2f}× as fast",
            f"≥ {at_least}",
            theirs / ours >= at_least,
        )
    else:
        ratio, target, met = (
            f"{ours / theirs:.2f}× the cost",
            f"≤ {at_most}",
            ours / theirs <= at_most,
        )
    scale = {"ms": 1e3, "s": 1, "MB": 1e-6}[unit]
    ours, theirs = (
        f"{value * scale:,.{int(value * scale < 100)}f} {unit}" for value in (ours, theirs)
    )
    verdict = "" if met else " **missed**"
    print(f"| {work} | {against} | {ours} | {theirs} | {ratio} | {target}{verdict} |", flush=True)
