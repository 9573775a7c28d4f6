"""The fluid limit, which the papers also call the deterministic mean approximation."""

import numpy as np

import qsim
from closures import _cohorts
from closures._moments import processes
from qsim import kit


class Fluid(qsim.MomentClosure):
    """Fluid limit: customers are a continuous flow, and there is no variance.

    A full station admits just what leaves it, and the share it refuses is its blocking
    probability. With general service or patience, the flow is followed by its age.
    """

    name = "fluid"
    source = "Mandelbaum, Massey and Reiman (1998); Liu and Whitt (2012); Pender and Massey (2017)"
    fits = kit.MARKOVIAN | _cohorts.GENERAL | {"jump-process"}
    order = 1

    def refusal(self, study: qsim.Study) -> str | None:
        general = [text for name, text in kit.FEATURES.items() if name in _general(study)]
        for name in ("preemptive-priority", "stay"):
            if general and name in study.features:
                return f"it does not handle {kit.FEATURES[name]} together with {general[0]}"
        return super().refusal(study)

    def solve(self, study: qsim.Study) -> qsim.Estimates:
        if (process := study.process) is None:
            return _by_age(study) if _general(study) else super().solve(study)

        def drift(t: float, mean: kit.Floats) -> kit.Floats:
            return processes.rates_at(process, t, mean) @ process.changes

        estimates = qsim.Estimates(study)
        mean = processes.solve(drift, process.initial.astype(float), estimates)
        estimates.add("mean", mean)
        processes.warn_of_negative_rates(estimates, mean)
        return estimates


def _general(study: qsim.Study) -> frozenset[str]:
    return study.features & _cohorts.GENERAL


def _by_age(study: qsim.Study) -> qsim.Estimates:
    """An arrival's wait is that until it first starts, if that is within 1.5 horizons."""
    estimates, points, network = qsim.Estimates(study), study.points, study.run_out
    flow = _cohorts.solve(study, network, beyond=0.5)
    started, mean = (flow.at(points, x) for x in (flow.started, flow.started + flow.unstarted))
    finish = np.array([queue.when_servers_drop == "finish" for queue in study.queues])
    busy = np.maximum(np.minimum(mean, network.at(points).servers), finish * started)
    estimates.add("mean", mean)
    blocked = flow.at(points + flow.times[1], flow.lost / np.maximum(flow.arrived, 1e-300))
    kit.add_occupancy(estimates, mean, mean - busy, None, blocked)
    for i, queue in enumerate(study.queues):
        reached = np.searchsorted(flow.front[:, i], points + 0.5 * flow.times[1])
        offered = np.maximum(np.append(flow.times, np.nan)[reached] - flow.times[1] - points, 0)
        ages = np.outer(np.nan_to_num(offered), np.linspace(0, 1, 65))
        if queue.patience:
            alive = np.where(ages > 0, queue.patience.sf(ages), 1.0)
        else:
            risk = network.timeline.integral(points[:, None] + ages)[..., network.abandon[i]]
            alive = np.exp(risk[:, :1] - risk)
        served = (1 - blocked[:, i]) * alive[:, -1] + 0 * offered
        estimates.add("wait_mean", np.trapezoid(alive, ages) + 0 * offered, queue.name)
        estimates.add("abandon_probability", 1 - blocked[:, i] - served, queue.name)
        if study.answer_within is not None:
            estimates.add("service_level", served * (offered <= study.answer_within), queue.name)
    return estimates
