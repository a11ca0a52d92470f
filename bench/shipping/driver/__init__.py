"""Runs the Container Shipping application: its processes, faults, checker and page."""
