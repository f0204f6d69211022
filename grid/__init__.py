"""The network model, its readers and the power flow. Each subpackage holds an estimator or a study."""

from phasord.grid._channels import (
    Channel,
    ChannelMap,
    PointKind,
    Points,
    Signals,
    map_channels,
    read_channels,
)
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._measurements import Measurements
from phasord.grid._metering import meter_buses
from phasord.grid._network import BranchAdmittances, Branches, Buses, Generators, Network
from phasord.grid._network_file import read_network
from phasord.grid._power_flow import PowerFlow, solve_power_flow

__all__ = [
    "BranchAdmittances",
    "Branches",
    "Buses",
    "Channel",
    "ChannelMap",
    "Generators",
    "InputError",
    "Measurements",
    "ModelError",
    "Network",
    "PointKind",
    "Points",
    "PowerFlow",
    "Problem",
    "Signals",
    "map_channels",
    "meter_buses",
    "read_channels",
    "read_network",
    "solve_power_flow",
]
