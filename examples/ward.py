"""A ward's beds: how many keep it full on at most one night in ten, with quiet weekends?"""

import qsim

admissions = {"at": [0, 5], "values": [6.4, 3.6], "period": 7}
ward = qsim.example("ward").replace(arrival_rate=admissions)

full = qsim.run(ward, "exact").values("delay_probability")[0]
beds = qsim.staff(ward, delay_probability=0.1, seed=1).table["servers"][0]
print(f"With 32 beds the ward is full on {full:.0%} of nights. The target takes {beds} beds.")
