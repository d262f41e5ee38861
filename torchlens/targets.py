"""Calibration targets."""

from torchlens.data.targets import AprilGrid, ArucoGrid, Charuco, Chessboard, CircleGrid, Target

__all__ = ["AprilGrid", "ArucoGrid", "Charuco", "Chessboard", "CircleGrid", "Target"]
