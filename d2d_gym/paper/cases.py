"""The paper's experiments, under the names it gives them."""

from d2d_gym.baselines.cs import THRESHOLDS_DB
from d2d_gym.paper.measure import Case

NONE, ILP, CORE, ECORE, CALB, CEEA = map(Case, ("none", "ilp", "core", "ecore", "calb", "ceea"))
TIGHT, LOOSE = (Case("ilp-energy", options=(("w", w),)) for w in (0.1, 0.5))
CS = tuple(Case("cs", options=(("snr_db", snr_db),)) for snr_db in THRESHOLDS_DB)
CEEA_BY_W = {0.2: CEEA} | {w: Case("ceea", options=(("w", w),)) for w in (0.6, 1.5)}

NAMES = {
    NONE: "No clustering",
    ILP: "ILP",
    TIGHT: "ILP w=0.1",
    LOOSE: "ILP w=0.5",
    CORE: "CORE",
    ECORE: "eCORE",
    CALB: "CaLB",
    CEEA: "CEEa",
    **{case: f"CEEa w={w}" for w, case in CEEA_BY_W.items() if case != CEEA},
    **{case: f"CS {snr_db} dB" for snr_db, case in zip(THRESHOLDS_DB, CS, strict=True)},
}

TABLE, TABLE_USERS = (ILP, TIGHT, LOOSE, CORE, ECORE, CALB, CEEA), (30, 60)
SWEEP, SWEEP_USERS = (NONE, *CS, CORE, ECORE, CALB, CEEA), (20, 40, 60, 80, 100, 120, 140)
ENERGY = (NONE, ECORE, CALB, CEEA)
N_D_MIN, N_U_MIN, SENSITIVITY_USERS = (0.05, 0.1, 0.2, 0.4), (0.05, 0.1, 0.2), (60, 100, 140)
STRIDE = 12


def calb_with(n_d_min: float, n_u_min: float, n_users: int) -> Case:
    """CaLB with other thresholds than the paper's."""
    return Case("calb", n_users, (("n_d_min", n_d_min), ("n_u_min", n_u_min)))


def stride_of(case: Case) -> int:
    """Play one step in this many. Successive steps are alike, so all are needed only where energy matters."""
    return 1 if case.policy == "ceea" or case in ENERGY else STRIDE


# The cases behind the numbers that the paper states, and then all of them.
STATED = (
    NONE,
    *(case.at(n) for case in TABLE for n in TABLE_USERS),
    *(case.at(140) for case in (NONE, CORE, ECORE, CALB)),
)
ALL = tuple(
    dict.fromkeys(
        [
            *STATED,
            *CEEA_BY_W.values(),
            *(case.at(n) for case in SWEEP for n in SWEEP_USERS),
            *(calb_with(d, u, n) for n in SENSITIVITY_USERS for d in N_D_MIN for u in N_U_MIN),
        ]
    )
)
