"""Seven models that others published: how do qsim's figures compare with theirs?

Each is a bundled model file that names its source; `qsim examples copy NAME` gives you the file.
"""

from scipy import stats

import qsim


def totals(name, changes=None, **options):
    result = qsim.run(qsim.example(name).replace(changes), seed=1, **options)
    return result.totals.groupby(["queue", "metric"])["value"].first()


def report(what, ours, theirs):
    print(f"{what:<48}{ours:>10.4g}{theirs:>10.4g}")


print(f"{'':<48}{'qsim':>10}{'source':>10}")

day = totals("two-skills", replications=300)
report("two-skills: calls served", day["all", "served"], 4297)
report("two-skills: calls abandoned", day["all", "abandoned"], 910)

report("blocking-line: parts lost", totals("blocking-line", replications=200)["all", "lost"], 6.6)

year = totals("stroke-pathway", replications=100)
for unit, beds in {"HASU": 22.35, "ASU": 25.79, "SA1": 19.11, "SA2": 12.64}.items():
    report(
        f"stroke-pathway: beds in use in {unit}", year[unit, "busy"] + year[unit, "blocked"], beds
    )

in_unit = stats.poisson(totals("stroke-capacity")["acute", "mean"])
report("stroke-capacity: delay with 10 acute beds", in_unit.pmf(10) / in_unit.cdf(10), 0.13)

day = totals("treatment-centre", replications=300)
report("treatment-centre: discharged", day["all", "served"], 163.5)
report("treatment-centre: minutes' wait for the cubicle", 60 * day["cubicle", "wait_mean"], 138)

served = sum(
    share * totals("bank-day", {"servers.values": [0, tellers]}, replications=500)["all", "served"]
    for tellers, share in {3: 0.8, 2: 0.15, 1: 0.05}.items()
)
report("bank-day: served", served, 240.6)

cycles = totals("closed-network", method="exact")["disk/A", "throughput"]
report("closed-network: cycles of class A", cycles, 3 / 19)
