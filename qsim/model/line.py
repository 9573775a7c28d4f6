"""Reading a study as one line of stations, which every customer passes in the same order."""

from qsim.model.queue import Queue
from qsim.model.study import Study


def stations_in_line(study: Study) -> list[Queue]:
    """The queues that a customer meets, from the first that has arrivals, each at most once."""
    unvisited = {queue.name: queue for queue in study.queues}
    line: list[Queue] = []
    ahead = [queue.name for queue in study.queues if _has_arrivals(queue)]
    while ahead and ahead[0] in unvisited:
        line.append(unvisited.pop(ahead[0]))
        ahead = _targets(line[-1])
    return line


def line_refusal(study: Study) -> str | None:
    """Why a study over customers, with constant rates, is not a line that they all get through."""
    sources = [queue for queue in study.queues if _has_arrivals(queue)]
    if len(sources) != 1:
        return f"it needs outside arrivals at exactly one station, not at {len(sources)}"
    times = sources[0].arrival_times
    if times is not None and len(times) < len(study.points):
        return f"the study has {len(study.points)} customers but only {len(times)} arrival times"
    line = stations_in_line(study)
    for queue in line:
        if any(curve.constant not in (0, 1) for curve in queue.after_service.values()):
            return f"it needs stations in series, but customers part ways after {queue.name}"
        if queue.servers.constant == 0 or queue.service is None:
            return f"{queue.name} has no servers or no service rate, so nobody leaves it"
    if _targets(line[-1]):
        return f"it needs stations in series, but customers go back from {line[-1].name}"
    reached = {queue.name for queue in line}
    if missed := [name for name in study.queue_names if name not in reached]:
        return f"it needs stations in series, but no arrival reaches {missed[0]}"
    return None


def _has_arrivals(queue: Queue) -> bool:
    return queue.interarrival is not None or bool(queue.arrival_times)


def _targets(queue: Queue) -> list[str]:
    return [name for name, probability in queue.after_service.items() if probability.constant]
