"""Optional callbacks that score, show and save a run. Only these see the real trigger."""

from ibau_lightning.callbacks.embedding import FeatureEmbedding
from ibau_lightning.callbacks.export import ExportWeights
from ibau_lightning.callbacks.pictures import TriggerPictures
from ibau_lightning.callbacks.scores import BackdoorMetrics

__all__ = ["BackdoorMetrics", "ExportWeights", "FeatureEmbedding", "TriggerPictures"]
