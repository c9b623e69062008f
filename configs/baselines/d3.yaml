# D3: distance-driven detoxification.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.baselines.D3
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
    weights: victims/cifar10_badnets.pt
data:
  class_path: ibau_lightning.PoisonedDataModule
  init_args:
    dataset: cifar10
    attack: badnets
trainer:
  default_root_dir: runs/d3
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.ExportWeights
