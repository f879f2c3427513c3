"""Sample contents of files."""

import argparse
from pathlib import Path


def prose(size):
    text = Path(argparse.__file__).read_bytes()[:99_991]
    return (text * (size // len(text) + 1))[:size]
