"""The command `eeq`: a subcommand for each estimator, and the papers' simulation studies."""

from eeq.estimators.cli.app import main

__all__ = ["main"]
