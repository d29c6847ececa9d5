"""Uncertain single-input single-output control systems."""
