"""A job shop's due dates: what can be promised for the n-th order after an empty start?"""

import qsim

result = qsim.run(qsim.example("job-shop"), replications=20_000, seed=1)
mean, variance = (result.values(m, "all") for m in ("flow_time_mean", "flow_time_variance"))
for order in (1, 10, 100):
    quote = mean[order - 1] + 2 * variance[order - 1] ** 0.5
    print(f"Order {order} takes {mean[order - 1]:.1f} hours on average; quote {quote:.0f}.")
