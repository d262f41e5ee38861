"""Plots, the HTML report and printable targets. Each plot returns a matplotlib ``Figure``."""

from torchlens.report.board import write_board
from torchlens.report.board_plots import plot_board, plot_poses
from torchlens.report.calibration_plots import (
    plot_coverage,
    plot_histogram,
    plot_next_views,
    plot_residuals,
    plot_stages,
    plot_uncertainty,
    plot_views,
)
from torchlens.report.camera_plots import plot_before_after, plot_curves, plot_difference, plot_distortion
from torchlens.report.figures import save_figure
from torchlens.report.page import write_report
from torchlens.report.rig_plots import plot_depth_error, plot_instants, plot_rig
from torchlens.report.study_plots import plot_study

__all__ = [
    "plot_before_after",
    "plot_board",
    "plot_coverage",
    "plot_curves",
    "plot_depth_error",
    "plot_difference",
    "plot_distortion",
    "plot_histogram",
    "plot_instants",
    "plot_next_views",
    "plot_poses",
    "plot_residuals",
    "plot_rig",
    "plot_stages",
    "plot_study",
    "plot_uncertainty",
    "plot_views",
    "save_figure",
    "write_board",
    "write_report",
]
