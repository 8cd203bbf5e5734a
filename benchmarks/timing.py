"""Timing our code beside a peer's, in one run and with equal results."""

import os
import platform
import statistics
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def seconds(call):
    """The time that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def warm(call, budget=1.5):
    """The median time of at least three further calls, or of one that takes over 3 s."""
    times = []
    while (len(times) < 3 and sum(times) < 3) or (sum(times) < budget and len(times) < 200):
        times.append(seconds(call)[0])
    return statistics.median(times)


def in_turns(calls, rounds=5):
    """The warm time of each call. They take turns, so that a slow spell falls on all alike."""
    jax.block_until_ready([call() for call in calls])
    return np.median([[warm(call, 0.1) for call in calls] for _ in range(rounds)], axis=0)


def show(duration):
    for limit, factor, unit in ((1e-3, 1e6, "µs"), (1, 1e3, "ms")):
        if duration < limit:
            return f"{duration * factor:.3g} {unit}"
    return f"{duration:.3g} s"


def machine():
    device = jax.devices()[0]
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    print(f"JAX {jax.__version__} on {device.platform} ({device.device_kind}), {cores}")


def header(*columns):
    print("\n| " + " | ".join(columns) + " |\n|" + " --- |" * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


RACE_COLUMNS = ("work", "peer", "peer's time", "ours", "ratio", "target", "first call")


def race(work, ours, peer_name, peer, target, rtol=1e-9, atol=0.0):
    """The cells of one row under RACE_COLUMNS, and our warm time."""
    first, result = seconds(ours)
    np.testing.assert_allclose(np.ravel(result), np.ravel(peer()), rtol=rtol, atol=atol)
    our_time, peer_time = warm(ours), warm(peer)
    ratio = peer_time / our_time
    verdict = f"{target}x" + ("" if ratio >= target else ", missed")
    cells = [work, peer_name, show(peer_time), show(our_time), f"{ratio:.1f}x", verdict]
    return [*cells, show(first)], our_time
