"""Diffusion approximations: the elementary return process, and reflected Brownian motion."""

from qlib.methods.diffusion.paths import DiffusionPath, diffusion_path
from qlib.methods.diffusion.process import ReturnProcess

__all__ = ["DiffusionPath", "ReturnProcess", "diffusion_path"]
