"""Sums over many points and pairs, in bounded memory and across devices."""
