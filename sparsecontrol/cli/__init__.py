"""The ``sparsecontrol`` command."""

from sparsecontrol.cli.app import main

__all__ = ["main"]
