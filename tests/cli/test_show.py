import itertools
import xml.etree.ElementTree as ET

import numpy as np
import pytest

import qsim
from qsim import examples
from qsim.diagram import boxes, loads, placing, show


def texts(study):
    return [text.get_text() for text in show(study).axes[0].texts]


def test_offered_loads_follow_the_traffic_equations():
    # Averaged over the 19 hours, and in the busiest: 88% × 60% need 13.3 minutes in the cubicle.
    study = qsim.example("treatment-centre")
    flows, rates = loads.offered(study), study.queues[0].arrival_rate(np.arange(19) + 0.5)
    work = 0.88 * 0.6 * 13.3 / 60
    assert flows.mean(flows.load[:, -1]) == pytest.approx(rates.mean() * work)
    assert flows.load[:, -1].max() == pytest.approx(31.4 * work)
    assert "offered load 1.41 (141%), peak 3.68" in texts(study)


def test_a_load_counts_batches_turnaround_and_kept_servers():
    clean = {"dist": "deterministic", "mean": 0.5}
    bed = {"servers": 40, "arrival_rate": 2, "batch": 3, "service_rate": 1, "turnaround": clean}
    bed |= {"keeps_server": True, "after_service": {"scan": 0.5}}
    scan = {"served_by": ["staff"], "service_rate": 0.25, "after_service": {"scan": 0.5}}
    study = qsim.Study(
        stations={"bed": bed, "scan": scan}, pools={"staff": {"servers": 30}}, horizon=1
    )
    assert loads.offered(study).load[0] == pytest.approx([6 * (1 + 0.5 + 4), 24])
    assert {"pool staff", "serves scan", "offered load 24 (80%)", "50% leave"} <= set(texts(study))


def test_mistakes_in_routing_are_pointed_out():
    trap = {"servers": 1, "arrival_rate": 1, "service_rate": 1, "after_service": {"trap": 1}}
    stations = {"trap": trap, "unused": {"servers": 1, "service_rate": 1}}
    study = qsim.Study(stations=stations, pools={"idle": {"servers": 1}}, horizon=1)
    assert {"customers never leave", "nobody comes here", "no station uses it"} <= set(texts(study))


@pytest.mark.parametrize("count", [1, 7, 60])
def test_boxes_never_overlap_and_lanes_never_cross_them(count):
    rng = np.random.default_rng(count)
    stations = {
        f"s{n}": {
            "served_by": [f"p{n % 3}"],
            "arrival_rate": int(n % 5 == 0),
            "service_rate": 1,
            "after_service": {f"s{k}": 0.3 for k in rng.integers(count, size=2)},
        }
        for n in range(count)
    }
    pools = {f"p{k}": {"servers": 1} for k in range(3)}
    study = qsim.Study(stations=stations, pools=pools, horizon=1)
    nodes = [placing.Node(box, 100) for box in boxes.Describer(study, loads.offered(study)).boxes()]
    arrows = placing.place(nodes)
    assert sum(not arrow.source.box.is_pool for arrow in arrows) == len(study.network.route_source)
    lanes = [lane for arrow in arrows for lane in arrow.lanes or ()]
    for a, b in itertools.combinations([*nodes, *lanes], 2):
        assert (
            a.x + a.width < b.x
            or b.x + b.width < a.x
            or a.y + a.height < b.y
            or b.y + b.height < a.y
        )


@pytest.mark.parametrize("name", examples.model_names())
def test_every_example_is_described(name):
    study = qsim.example(name)
    described = boxes.Describer(study, loads.offered(study)).boxes()
    lines = [line for box in described for line in box.lines]
    assert {line.inlet for line in lines} >= set(study.queue_names)
    assert not any("nan" in line.text or "nobody" in line.text for line in lines)


def test_the_command_draws_names_as_they_are_written(command, tmp_path):
    name = "$\\frac{ & <b> 急诊 $"
    station = {"servers": 2, "arrival_rate": 3, "service_rate": 2}
    qsim.Study(name="$5 to $6 {", stations={name: station}, horizon=1).save(tmp_path / "odd.toml")
    done = command("show", "odd.toml", "--set", "arrival_rate=5", "--out", "odd.svg")
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[3].split()[-4:] == ["5", "5", "2.5", "2.5"]
    assert ET.parse(tmp_path / "odd.svg").getroot().tag.endswith("svg")
    assert command("show", "ward").returncode == 0
    assert (tmp_path / "ward-network.png").read_bytes().startswith(b"\x89PNG")


def test_a_jump_process_has_no_picture():
    process = qsim.JumpProcess({"n": 1}, [qsim.Jump({"n": 1}, lambda t, x: 1)])
    with pytest.raises(qsim.InputError, match="no stations"):
        show(qsim.Study(process=process, horizon=1))
