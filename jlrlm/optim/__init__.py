"""Solvers and their parts. They know arrays, not language."""
