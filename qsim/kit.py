"""The public names for authors of closures and of tools that score them."""

from qsim.compiled.cubics import cubic
from qsim.compiled.rules import departure_rate, in_service, is_full
from qsim.core.ahead import compiling_ahead
from qsim.core.arrays import Bools, Floats, Ints
from qsim.core.compile import kernel
from qsim.core.errors import suggest
from qsim.core.files import check_writable, write_csv, write_text
from qsim.core.limits import check as check_limit
from qsim.methods.base import Method
from qsim.methods.count_tables import CountTable, QueueCounts, add_queue_counts
from qsim.methods.moment_closure import Tail, add_occupancy
from qsim.methods.moments.solver import RoughEquationsError, integrate
from qsim.methods.registry import get_method, list_closures
from qsim.methods.totals import add_totals
from qsim.model.distribution import atoms
from qsim.model.features import ERLANG_A, FEATURES, JACKSON, MARKOVIAN
from qsim.model.line import line_refusal, stations_in_line
from qsim.model.markov import States, batch_sizes
from qsim.model.network import Network
from qsim.model.queue import Queue, ServerPool
from qsim.model.timeline import Timeline
from qsim.results.metrics import METRICS
from qsim.results.plotting import axes, axis_label, literal, picture
from qsim.results.storage import fingerprint
from qsim.studies.choosing import choose_method
from qsim.studies.correlation import error_correlation
from qsim.theory.customers import has_customer_tables
from qsim.theory.erlang import erlang
from qsim.theory.phase_type import PhaseType, fit_phase_type
from qsim.theory.stability import check_stable
from qsim.theory.station import moments as count_moments
from qsim.theory.station import station_metrics

__all__ = [
    "ERLANG_A",
    "FEATURES",
    "JACKSON",
    "MARKOVIAN",
    "METRICS",
    "Bools",
    "CountTable",
    "Floats",
    "Ints",
    "Method",
    "Network",
    "PhaseType",
    "Queue",
    "QueueCounts",
    "RoughEquationsError",
    "ServerPool",
    "States",
    "Tail",
    "Timeline",
    "add_occupancy",
    "add_queue_counts",
    "add_totals",
    "atoms",
    "axes",
    "axis_label",
    "batch_sizes",
    "check_limit",
    "check_stable",
    "check_writable",
    "choose_method",
    "compiling_ahead",
    "count_moments",
    "cubic",
    "departure_rate",
    "erlang",
    "error_correlation",
    "fingerprint",
    "fit_phase_type",
    "get_method",
    "has_customer_tables",
    "in_service",
    "integrate",
    "is_full",
    "kernel",
    "line_refusal",
    "list_closures",
    "literal",
    "picture",
    "station_metrics",
    "stations_in_line",
    "suggest",
    "write_csv",
    "write_text",
]
