"""Calibration targets."""

from torchlens.data.targets import AprilGrid, Charuco, Chessboard, CircleGrid, Target

__all__ = ["AprilGrid", "Charuco", "Chessboard", "CircleGrid", "Target"]
