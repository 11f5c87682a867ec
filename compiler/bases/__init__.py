"""Orthonormal bases: tensor products of one-dimensional families behind one interface."""
