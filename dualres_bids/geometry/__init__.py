"""Grids, volumes, rigid motion and registration. Arrays in and out."""
