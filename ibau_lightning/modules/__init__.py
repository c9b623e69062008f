"""The LightningModules."""

from ibau_lightning.optim.muon import ConvMuon

__all__ = ["ConvMuon"]
