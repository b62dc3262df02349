"""Spiking neural networks for PyTorch: any neuron and any learning rule, at compiled speed.

The names in `__all__` are the public interface. Times are in ms, and rates in Hz.
"""

from spiking import models
from spiking.analysis import plot
from spiking.analysis.activity import Activity, activity
from spiking.analysis.reports import explain, summary
from spiking.backend import BATCH, Backend, FusionError, GraphError, Symbol
from spiking.backend.cpu.launch.workspace import empty_cache
from spiking.backend.time import to_steps
from spiking.convert.ann import from_ann
from spiking.convert.qcfs import QCFS
from spiking.convert.snntorch import from_snntorch
from spiking.convert.spikingjelly import from_spikingjelly
from spiking.io import events
from spiking.io.files import FileError, load, load_state, save
from spiking.io.nir_export import to_nir
from spiking.io.nir_import import from_nir
from spiking.io.onnx_export import to_onnx
from spiking.layers.biological import AdEx, CobaLIF, HodgkinHuxley, Izhikevich
from spiking.layers.block import Block
from spiking.layers.convolution import Conv, Pool
from spiking.layers.dense import Dense
from spiking.layers.diehl_cook import DiehlCook
from spiking.layers.dropout import Dropout
from spiking.layers.dynamics import SynapseModel, TsodyksMarkram
from spiking.layers.encoders import Constant, Latency, Poisson, RankOrder
from spiking.layers.first_spike import DifferenceOfGaussians, FireOnce, KWinners
from spiking.layers.lateral import LateralInhibition, OneToOne, WinnerTakeAll
from spiking.layers.local import LocallyConnected
from spiking.layers.modules import ModuleConnection, Wire
from spiking.layers.neuron_layer import Recurrent
from spiking.layers.neurons import (
    ALIF,
    IF,
    LI,
    LIF,
    CubaLI,
    CubaLIF,
    HomeostaticLIF,
    Rate,
    Threshold,
)
from spiking.layers.readout import Readout
from spiking.layers.resonators import BRF, AdLIF
from spiking.layers.sequential import Sequential
from spiking.layers.shared import SharedProjection
from spiking.layers.sources import Noise, PoissonSource, SpikeTimes
from spiking.layers.sparse import Sparse
from spiking.learning import losses
from spiking.learning.averaging import Averaging
from spiking.learning.normalize import L1Normalize
from spiking.learning.order import OrderSTDP
from spiking.learning.reward import RewardSTDP
from spiking.learning.stdp import ClassicSTDP, OnlineSTDP, TripletSTDP
from spiking.learning.surrogates import (
    STBP,
    STCA,
    ATan,
    Exponential,
    Sigmoid,
    SuperSpike,
    Surrogate,
    Triangle,
)
from spiking.learning.synapses import Synapses
from spiking.learning.voting import assign_labels, vote
from spiking.network.assembly import Assembly
from spiking.network.connection import Connection, Learner
from spiking.network.groups import Encoder, Input
from spiking.network.model import Learnable, NeuronModel, Value
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup
from spiking.network.scope import run
from spiking.network.starts import NormalStart, UniformStart
from spiking.network.state import Result, State
from spiking.network.stream import Stream
from spiking.parameters import logic, math, random, spatial, spatial_distributions
from spiking.parameters.expression import Expression

__version__ = "0.1.0"

__all__ = [
    "ALIF",
    "BATCH",
    "BRF",
    "IF",
    "LI",
    "LIF",
    "QCFS",
    "STBP",
    "STCA",
    "ATan",
    "Activity",
    "AdEx",
    "AdLIF",
    "Assembly",
    "Averaging",
    "Backend",
    "Block",
    "ClassicSTDP",
    "CobaLIF",
    "Connection",
    "Constant",
    "Conv",
    "CubaLI",
    "CubaLIF",
    "Dense",
    "DiehlCook",
    "DifferenceOfGaussians",
    "Dropout",
    "Encoder",
    "Exponential",
    "Expression",
    "FileError",
    "FireOnce",
    "FusionError",
    "GraphError",
    "HodgkinHuxley",
    "HomeostaticLIF",
    "Input",
    "Izhikevich",
    "KWinners",
    "L1Normalize",
    "Latency",
    "LateralInhibition",
    "Learnable",
    "Learner",
    "LocallyConnected",
    "ModuleConnection",
    "Network",
    "NeuronGroup",
    "NeuronModel",
    "Noise",
    "NormalStart",
    "OneToOne",
    "OnlineSTDP",
    "OrderSTDP",
    "Poisson",
    "PoissonSource",
    "Pool",
    "RankOrder",
    "Rate",
    "Readout",
    "Recurrent",
    "Result",
    "RewardSTDP",
    "Sequential",
    "SharedProjection",
    "Sigmoid",
    "Sparse",
    "SpikeTimes",
    "State",
    "Stream",
    "SuperSpike",
    "Surrogate",
    "Symbol",
    "SynapseModel",
    "Synapses",
    "Threshold",
    "Triangle",
    "TripletSTDP",
    "TsodyksMarkram",
    "UniformStart",
    "Value",
    "WinnerTakeAll",
    "Wire",
    "activity",
    "assign_labels",
    "empty_cache",
    "events",
    "explain",
    "from_ann",
    "from_nir",
    "from_snntorch",
    "from_spikingjelly",
    "load",
    "load_state",
    "logic",
    "losses",
    "math",
    "models",
    "plot",
    "random",
    "run",
    "save",
    "spatial",
    "spatial_distributions",
    "summary",
    "to_nir",
    "to_onnx",
    "to_steps",
    "vote",
]
