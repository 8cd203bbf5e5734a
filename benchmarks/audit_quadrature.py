"""Coverage and accuracy of quadrature on random problems, for each kind by itself."""

import argparse

from random_integrals import KINDS, draw, run, score
from timing import header, row

CALLS = {
    "n": "`integrate(n=)`",
    "tol": "`integrate(tol=)`",
    "data": "`from_data` at random nodes",
}


def report(call, seeds, largest):
    columns = "covered", "far misses", "error / baseline", "typical gain", "half-width / baseline"
    header(CALLS[call], *columns, "half-width / error")
    for kind in KINDS:
        found = score([run(draw(kind, seed, largest), call, seed) for seed in seeds])
        cells = f"{found.error_ratio:.2f}", f"{found.gain:.2g}x", f"{found.width_ratio:.2g}"
        row(kind, f"{found.covered:.0%}", found.far_misses, *cells, f"{found.width_over_error:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(CALLS)} and evidence")
    parser.add_argument("--first", type=int, default=1000, help="those below shaped the method")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--largest", type=int, default=1024, help="the most nodes")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)
    for part in options.parts or [*CALLS, "evidence"]:
        if part == "evidence":
            import audit_evidence

            audit_evidence.report(seeds)
        else:
            report(part, seeds, options.largest)
