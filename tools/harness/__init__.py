"""Real processes and local clusters, for the end-to-end tests and the benchmarks."""

from harness.cluster import Cluster, Node
from harness.ports import free_port
from harness.process import Process
from harness.sandbox import ROOT, Sandbox
from harness.waiting import wait_for

__all__ = ["ROOT", "Cluster", "Node", "Process", "Sandbox", "free_port", "wait_for"]
