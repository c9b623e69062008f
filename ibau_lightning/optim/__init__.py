"""Optimizers."""

from ibau_lightning.optim.muon import ConvMuon
from ibau_lightning.optim.whitening import WhitenedMomentum

__all__ = ["ConvMuon", "WhitenedMomentum"]
