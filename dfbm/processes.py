"""The processes that have a parameter. Pass one as `process`; fBm and Liouville go by name."""

from dfbm.laws.ornstein_uhlenbeck import OrnsteinUhlenbeck
from dfbm.laws.tempered import Tempered

__all__ = ["OrnsteinUhlenbeck", "Tempered"]
