# Algorithm 1 as printed: δ from zero by projected ascent, then one plain step along the
# hypergradient. H is estimated on batches of 100. K, T and the outer rate are our choices.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.IBAUModule
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
    weights: victims/cifar10_badnets.pt
    recipe: algorithm1
data:
  class_path: ibau_lightning.PoisonedDataModule
  init_args:
    dataset: cifar10
    attack: badnets
trainer:
  default_root_dir: runs/ibau_algorithm1
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.TriggerPictures
    - class_path: ibau_lightning.callbacks.ExportWeights
