"""Utilities without genetics: compilation, threads, resource limits, parsing and messages."""
