"""Coverage, and the gain from pairing: the table in docs/background/replications.md."""

import numpy as np

import qsim

SEEDS = 400
STUDY = qsim.example("erlang-a")


def coverage(metrics, **plan):
    """The share of intervals, over seeds and output times after 0, that hold the exact value."""
    exact, hits = qsim.run(STUDY, "exact"), {metric: [] for metric in metrics}
    for seed in range(SEEDS):
        result = qsim.run(STUDY, "uniformization", seed=seed, **plan)
        for metric in metrics:
            _, _, low, high = result.series["desk", metric, ""]
            value = exact.values(metric)
            hits[metric].append(((low <= value) & (value <= high))[1:].mean())
    return ", ".join(f"{np.mean(shares):.1%}" for shares in hits.values())


def pairing():
    key = "desk", "mean", ""
    ten, eleven = qsim.sweep(STUDY, {"servers": [10, 11]}, seed=1).scenarios
    paired = eleven.differences[key].stderr[1:] ** 2
    apart = (ten.result.series[key].stderr ** 2 + eleven.result.series[key].stderr ** 2)[1:]
    return f"{paired.sum() / apart.sum():.3f}, {(paired / apart).max():.3f}"


def main():
    moments = ["mean", "variance", "skewness", "kurtosis"]
    rows = {
        f"Coverage of {', '.join(moments)}; 1,000 replications": coverage(
            moments,
            replications=1000,
        ),
        "Coverage of the mean with `precision=0.02`": coverage(["mean"], precision=0.02),
        "Paired over independent variance, 10 against 11 servers: overall, worst time": pairing(),
    }
    print(f"| on the example `erlang-a`; coverage over {SEEDS} seeds | |\n|---|---|")
    for name, figures in rows.items():
        print(f"| {name} | {figures} |")


if __name__ == "__main__":
    main()
