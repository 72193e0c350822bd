"""The observation's columns on file traffic. They are written first, and scaled with the others."""

from d2d_gym.env import columns as C
from d2d_gym.env.observe import Seen
from d2d_gym.env.outcome import put
from d2d_gym.jit import int64, loop
from d2d_gym.network.params import WITH_LIMITS, Params
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.network.rows import HEAD, MEMBER, Links
from d2d_gym.network.state import Reports

_FIRST_OF_USER, _FIRST_OF_CANDIDATE, _FIRST_OF_CELL = map(len, C.LAYOUTS[WITH_LIMITS].values())


@loop
def observe_files(p: Params, reports: Reports, best: Links, seen: Seen) -> None:
    """`best` has the candidates' links. A file's time is that of a download which has its cell to itself."""
    users, cells, candidates = reports.users, reports.cells, reports.candidates
    backlog, busy_share = reports.files.backlog, reports.files.history.busy_share
    for i in range(len(users.present)):
        k, here = int64(users.serving[i]), users.present[i]
        file_s = here * p.file_bits * users.phi_dl[i] / smaller(cells.prbs[k], p.max_prbs_dl)
        row = C.UserFiles(
            queued_dl_bits=backlog.queued_dl_bits[i],
            queued_ul_bits=backlog.queued_ul_bits[i],
            arrived_dl_bits=backlog.arrived_dl_bits[i],
            arrived_ul_bits=backlog.arrived_ul_bits[i],
            oldest_dl_s=backlog.oldest_dl_s[i],
            file_s=file_s,
            link_age=users.link_age[i],
            cell_busy_share=here * busy_share[k],
        )
        put(seen.users[i], _FIRST_OF_USER, row)
        for slot in range(candidates.shape[1]):
            j = candidates[i, slot]
            if j >= 0:
                q = int64(users.serving[j])
                phi_d2d = best.phi_down[i * candidates.shape[1] + slot]
                cellular_s = p.file_bits * users.phi_dl[j] / smaller(cells.prbs[q], p.max_prbs_head_dl)
                d2d_s = p.file_bits * phi_d2d / smaller(cells.prbs[q], p.max_prbs_to_member)
                of_head = C.CandidateFiles(
                    file_saved_s=file_s - larger(cellular_s, d2d_s),
                    head_queued_bits=backlog.queued_dl_bits[j] + backlog.queued_ul_bits[j],
                    head_cell_busy_share=busy_share[q],
                    head_was_head=1.0 * (users.role[j] == HEAD),
                    head_was_member=1.0 * (users.role[j] == MEMBER),
                )
                put(seen.candidates[i, slot], _FIRST_OF_CANDIDATE, of_head)
    for k in range(len(cells.prbs)):
        put(seen.cells[k], _FIRST_OF_CELL, C.CellFiles(busy_share=busy_share[k]))
