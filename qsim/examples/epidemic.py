"""An epidemic with a lockdown from day 20, written as a JumpProcess."""

import numpy as np

import qsim

TOWN = 200


def infection(t, x):
    contacts = np.where(t < 20, 0.35, 0.12)
    return contacts * x["well"] * x["ill"] / TOWN


epidemic = qsim.JumpProcess(
    initial={"well": TOWN - 5, "ill": 5},
    jumps=[
        qsim.Jump({"well": -1, "ill": +1}, rate=infection),
        qsim.Jump({"ill": -1}, rate=lambda t, x: 0.1 * x["ill"]),
    ],
)
study = qsim.Study(name="An epidemic", process=epidemic, time_unit="day", horizon=60, step=1)

if __name__ == "__main__":
    for method in ("exact", "uniformization", "fluid", "sampled"):
        result = qsim.run(study, method, replications=2000, seed=1)
        print(f"{method:15} at most {result.values('mean', 'ill').max():.1f} ill on average")
