"""Large batches beside every peer, on whatever device JAX finds; and time and memory against n."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc
from timing import RACE_COLUMNS, header, in_turns, machine, race, row, show, warm

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.releases import cpu_options

RNG = np.random.default_rng(0)


class Work(NamedTuple):
    name: str
    function: Callable
    arguments: tuple
    wrt: tuple  # the arguments whose gradient is timed
    exps: float  # how many exponentials the formula needs
    gradient_target: int  # value and gradient over value, at most
    memory_target: float = np.inf  # MiB of temporaries, at most


def works():
    x = RNG.uniform(size=(1_000_000, 4))
    box, normal = M.Uniform(np.zeros(4), np.ones(4)), M.Gaussian(np.zeros(4), std=1.0)
    for name, k, P, exps, target in [
        ("ExpQuad, box", K.ExpQuad(0.5), box, 8, 3),
        ("ExpQuad, Gaussian", K.ExpQuad(0.5), normal, 1, 4),
        ("Matérn 5/2, box", K.Separable(K.Matern(2.5, 0.5)), box, 8, 3),
    ]:
        yield Work(f"K_P, {name}", kd.kernel_mean, (k, P, x), (0, 1), exps * 1e6, target, 64)
    for dim in (2, 8, 64):
        arguments = K.ExpQuad(dim**0.5), *RNG.normal(size=(2, 8192, dim))
        yield Work(f"pair sum, d = {dim}", kd.double_mean, arguments, (0, 1, 2), 8192**2, 3)
    n, k = 16_384, K.ExpQuad(3.0)
    x, y = RNG.normal(size=(n, 8)), RNG.normal(0.1, size=(n, 8))
    yield Work("MMD²", kd.mmd2, (k, x, y), (0, 1, 2), 2 * n * n, 3)
    yield Work("KSD²", kd.ksd2, (k, M.Gaussian(np.zeros(8), std=1.0), y), (0, 1, 2), n * n / 2, 3)
    x = RNG.uniform(size=(n, 4))
    yield Work("centred discrepancy", kd.mmd2, (K.Discrepancy(), box, x), (2,), 0, 6)


def peer_of(work):
    """The peer's name, its call on the same input, and how many times as fast we should be."""
    import emukit_peer
    import pair_peers

    k, x, y = work.arguments
    if work.function is kd.double_mean:
        target = {2: 6, 8: 6, 64: 8}[x.shape[1]]
        return "KeOps", partial(pair_peers.keops_mean, x, y, float(k.lengthscale)), target
    return {
        "K_P, ExpQuad, box": lambda: ("Emukit", partial(emukit_peer.expquad_box(4, 0.5).qK, y), 6),
        "K_P, ExpQuad, Gaussian": lambda: (
            "Emukit",
            partial(emukit_peer.expquad_gaussian(4, 0.5).qK, y),
            6,
        ),
        "K_P, Matérn 5/2, box": lambda: (
            "Emukit",
            partial(emukit_peer.matern_box(2.5, 4, 0.5).qK, y),
            8,
        ),
        "MMD²": lambda: ("Coreax", partial(pair_peers.coreax_mmd2, x, y, 3.0), 3),
        "KSD²": lambda: ("Coreax", partial(pair_peers.coreax_ksd2, y, 3.0), 3),
        "centred discrepancy": lambda: ("SciPy", partial(qmc.discrepancy, y, workers=-1), 4),
    }[work.name]()


def on_device(arguments, dtype=np.float64, rows=None):
    cut = (a[:rows] if isinstance(a, np.ndarray) else a for a in arguments)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tuple(cut))


def with_gradient(function, wrt):
    return jax.value_and_grad(lambda *arguments: jnp.sum(function(*arguments)), wrt)


def temporaries(function, arguments):
    """MiB, as the compiler plans them."""
    return (
        jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 2**20
    )


def limits():
    """Seconds for one `jnp.exp` on data in the cache, and for reading one byte from memory."""
    small, large = jnp.ones(2**17), jnp.ones((4, 2**23))
    chain = jax.jit(lambda x: jax.lax.fori_loop(0, 100, lambda _, v: jnp.exp(-v), x))
    total = jax.jit(jnp.sum)
    jax.block_until_ready((chain(small), total(large)))
    return warm(lambda: chain(small)) / (100 * small.size), warm(
        lambda: total(large)
    ) / large.nbytes


def gradient_costs(work, options):
    """Both sides get the same compiler options, since those alone can halve a time."""
    functions = work.function, with_gradient(work.function, work.wrt)
    programs = [jax.jit(function, compiler_options=options) for function in functions]
    value, both = in_turns([partial(p, *on_device(work.arguments)) for p in programs])
    verdict = ", missed" * int(both > work.gradient_target * value)
    return f"{show(value)} / {show(both)}", f"{both / value:.1f}x{verdict}"


def gradient_table(cases):
    tuned = cpu_options("wide") if jax.default_backend() == "cpu" else None
    header("work", "plain jit", "ratio", "wide vectors", "ratio", "target", "MiB")
    for work in cases:
        functions = work.function, with_gradient(work.function, work.wrt)
        memory = [temporaries(function, on_device(work.arguments)) for function in functions]
        row(
            work.name,
            *gradient_costs(work, None),
            *gradient_costs(work, tuned),
            f"{work.gradient_target}x",
            f"{memory[0]:.0f} / {memory[1]:.0f}" + ", missed" * (max(memory) > work.memory_target),
        )


def details(work, time, exp_time, byte_time):
    inputs = on_device(work.arguments, np.float32), on_device(work.arguments, rows=10)
    single, tiny = in_turns([partial(work.function, *arguments) for arguments in inputs], 1)
    arguments = on_device(work.arguments)
    moved = sum(leaf.nbytes for leaf in jax.tree.leaves((arguments, work.function(*arguments))))
    return (
        work.name,
        show(single),
        show(tiny),
        f"{time / (work.exps * exp_time):.1f}x" if work.exps else "no exp",
        f"{time / (moved * byte_time):,.0f}x",
    )


def races(works):
    """Prints the table of peers, and gives our times."""
    header(*RACE_COLUMNS)
    for work in works:
        ours = partial(work.function, *on_device(work.arguments))
        cells, time = race(work.name, ours, *peer_of(work), 1e-9, 1e-11)
        row(*cells)
        yield time


def value_tables(cases):
    exp_time, byte_time = limits()
    print(f"exp: {exp_time * 1e9:.2f} ns; memory: {1e-9 / byte_time:.0f} GB/s")
    times = list(races(cases))
    header("work", "float32", "10 points", "over exp", "over memory")
    for work, time in zip(cases, times, strict=True):
        row(*details(work, time, exp_time, byte_time))


def plot():
    from matplotlib.figure import Figure

    k, box = K.ExpQuad(1.0), M.Uniform(np.zeros(4), 1.0)
    few, many = np.geomspace(400, 40_000, 5), np.geomspace(1e4, 4e6, 5)
    curves = {
        "K_P under a box": (kd.kernel_mean, many),
        "MMD² to a box": (kd.mmd2, few),
        "MMD² and its gradient": (with_gradient(kd.mmd2, 2), few),
    }
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2)
    for name, (function, sizes) in curves.items():
        samples = [jnp.asarray(RNG.uniform(size=(round(n), 4))) for n in sizes]
        programs = [jax.jit(function).lower(k, box, x).compile() for x in samples]
        times = [warm(partial(p, k, box, x), 0.2) for p, x in zip(programs, samples, strict=True)]
        time_axes.loglog(sizes, times, "o-", label=name)
        memory = [p.memory_analysis().temp_size_in_bytes / 2**20 for p in programs]
        memory_axes.loglog(sizes, memory, "o-")
    time_axes.set(xlabel="points, d = 4", ylabel="seconds")
    memory_axes.set(xlabel="points, d = 4", ylabel="temporaries (MiB)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path := Path(__file__).parents[1] / "docs" / "scaling.png", dpi=100)
    print(f"\nSaved docs/{path.name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--gradients",
        action="store_true",
        help="only the gradient and memory table, which needs no peer",
    )
    parser.add_argument("--pairs", action="store_true", help="only the pair sums, beside KeOps")
    options, cases = parser.parse_args(), list(works())
    machine()
    if options.pairs:
        value_tables([work for work in cases if work.function is kd.double_mean])
    else:
        gradient_table(cases)
        if not options.gradients:
            value_tables(cases)
            plot()
