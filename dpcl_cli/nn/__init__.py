"""DPCL's parts for a training loop of your own. The names in `__all__` are public, and docs/python.md explains them."""

from dpcl_cli.nn.adaptation import adapt
from dpcl_cli.nn.loss import DPCLLoss
from dpcl_cli.nn.projector import TrainedProjector

__all__ = ["DPCLLoss", "TrainedProjector", "adapt"]
