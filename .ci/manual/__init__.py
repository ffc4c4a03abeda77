"""What builds and checks the manual's output."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
