"""Gymnasium environments with factored actions."""
