"""The processes that have a parameter. Pass one as `process`; fBm and Liouville go by name."""

from dfbm.model.process import KnownProcess
from dfbm.processes.fbm import FBM
from dfbm.processes.liouville import LIOUVILLE
from dfbm.processes.ornstein_uhlenbeck import OrnsteinUhlenbeck
from dfbm.processes.tempered import Tempered

__all__ = ["OrnsteinUhlenbeck", "Tempered"]

PROCESSES: dict[str, KnownProcess] = {process.name: process for process in (FBM, LIOUVILLE)}
WITH_PARAMETERS: dict[str, type[KnownProcess]] = {
    kind.name: kind for kind in (OrnsteinUhlenbeck, Tempered)
}
