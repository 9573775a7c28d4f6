"""A call centre's day: how does today's roster do, and what would hold 80% in 20 seconds?"""

import qsim

day = qsim.example("call-centre")
today = qsim.run(day, "marginal").values("service_level")
print(f"Today's service level falls to {today.min():.0%} at minute {day.points[today.argmin()]:g}.")

schedule = qsim.staff(day, service_level=0.8, interval="1 h", replications=1000, seed=1)
print(schedule.table[["start", "servers", "achieved", "erlang_c_servers"]].to_string(index=False))
