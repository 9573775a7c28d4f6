"""Triage with upgrades: what does one more clinician at night do for routine patients?"""

import qsim

rotas = [{"at": [0, 8, 22], "values": [night, 13, night], "period": 24} for night in (7, 8)]
swept = qsim.sweep(qsim.example("triage"), {"ed.servers": rotas}, replications=2000, seed=1)

row = swept.totals.query("scenario == 2 and queue == 'ed/routine' and metric == 'abandoned'").iloc[
    0
]
print(
    f"Over two days, {-row.difference:.1f} ± {2 * row.difference_stderr:.1f} fewer routine "
    "patients leave or worsen while waiting."
)
