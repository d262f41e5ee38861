"""Targets, observations, and the virtual camera and rig."""
