# One round of the procedure in the authors' released code, with its CIFAR-10 settings.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.IBAUModule
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
    weights: victims/cifar10_badnets.pt
    recipe: released
data:
  class_path: ibau_lightning.PoisonedDataModule
  init_args:
    dataset: cifar10
    attack: badnets
trainer:
  default_root_dir: runs/ibau_released
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.TriggerPictures
    - class_path: ibau_lightning.callbacks.ExportWeights
