"""The LightningModules."""

from ibau_lightning.modules.muon import ConvMuon

__all__ = ["ConvMuon"]
