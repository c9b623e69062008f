# DP-SGD from scratch on the poisoned images, with the paper's noise for CIFAR-10. For GTSRB it has 1.5.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.baselines.DPTraining
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
    noise_multiplier: 50.0
data:
  class_path: ibau_lightning.PoisonedDataModule
  init_args:
    dataset: cifar10
    attack: badnets
trainer:
  default_root_dir: runs/dp
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.ExportWeights
