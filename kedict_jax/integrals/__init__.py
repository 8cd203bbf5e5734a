"""Profiles of kernels on the line, and their means under the common laws."""
