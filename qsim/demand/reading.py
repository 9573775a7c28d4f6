"""Read demand data in any layout into one form."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from qsim.core.errors import InputError
from qsim.demand.account import Account, spell_duration
from qsim.demand.counts import average_service, read_counts
from qsim.demand.grid import Demand, check_interval
from qsim.demand.layouts import count_columns, unfold, without_jitter
from qsim.demand.log import read_log
from qsim.demand.moments import find_moments, temporal_columns
from qsim.demand.options import Options
from qsim.demand.sources import open_source
from qsim.demand.table import read_table


def read_demand(data: Path | pd.DataFrame, options: Options, account: Account) -> Demand:
    """Find the table, its times and its layout, and read it accordingly."""
    table = read_table(open_source(data, options, account), options, account)
    rows = len(table.rows)
    wide = unfold(table)
    table = wide or table
    temporal = temporal_columns(table)
    moments = without_jitter(find_moments(table, temporal), table)
    counted = table.columns[-1:] if wide else count_columns(table, moments)
    if counted is None:
        demand = read_log(table, moments, temporal)
    else:
        grid, weights = read_counts(table, moments, counted)
        if (interval := options.seconds("interval")) is not None:
            check_interval(interval, "--interval")
            grid = grid.coarsened(interval)
            account.used["interval"] += f"; merged into {spell_duration(interval)}"
        average = None if options.service_time else average_service(table, weights)
        demand = Demand(grid, rows, average_service=average)
    if not demand.grid.counts.any():
        raise InputError("the data has no arrivals; check --count-column and the days asked for")
    return demand
