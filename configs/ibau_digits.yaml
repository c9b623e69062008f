# The default recipe at its lowest effort, on the victim that victim_digits.yaml trains.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.IBAUModule
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
      init_args: {in_channels: 1, image_size: 16}
    weights: victims/digits_badnets.pt
    effort: quick
data:
  class_path: ibau_lightning.PoisonedDataModule
  init_args:
    dataset: digits
    attack: badnets
trainer:
  default_root_dir: runs/ibau_digits
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.TriggerPictures
    - class_path: ibau_lightning.callbacks.ExportWeights
