"""Logs: what they hold, and how they are collected, read and written."""
