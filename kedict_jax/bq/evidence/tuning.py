"""The constants of `log_evidence`. Heights and depths are those of the log posterior, in nats."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Judge a change by benchmarks/audit_evidence.py."""

    first_look: float = 0.12
    up_to_first_mode: float = 0.6
    up_to_last_mode: float = 0.5
    final_share: float = 0.45
    rounds: int = 4

    highest_penalty: float = -1e5
    cliff: float = 100.0
    first_std: float = 0.2
    widest_std: float = 1.5
    stencil_radius: float = 0.5
    steep: float = 100.0
    trials: int = 8
    settled_gain: float = 0.25
    same_mode: float = 1.5
    least_mass: float = 1e-6

    bulk: float = 0.95
    deepest: float = 40.0
    most_nodes: int = 768
    lengths: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0, 8.0)
    nuggets: tuple[float, ...] = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2)
    ridges: tuple[float, ...] = (1e-5, 1e-2, 10.0)
    knots: tuple[float, ...] = (-3.0, -1.5, 0.0, 1.5, 3.0)
    wall_ridge: float = 0.03

    components: int = 5
    em_steps: int = 8
    dof: float = 5.0
    defensive_share: float = 0.15
    defensive_width: float = 2.0

    draws: int = 2048
    replicates: int = 8
    most_ratio: float = 10.0
    safety: float = 1.5
    degree: int = 4
    least_effective_nodes: float = 10.0


TUNING = Tuning()
