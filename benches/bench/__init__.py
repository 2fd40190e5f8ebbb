"""Benchmarks of Outrigger beside its peers, all on loopback."""
