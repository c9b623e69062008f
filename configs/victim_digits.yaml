# A BadNets victim on the digits that come with scikit-learn. It needs no download.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.VictimModule
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
      init_args: {in_channels: 1, image_size: 16, dropout: false}
data:
  class_path: ibau_lightning.PoisonedDataModule
  init_args:
    dataset: digits
    attack: badnets
    batch_size: 32
trainer:
  max_epochs: 4
  log_every_n_steps: 10
  default_root_dir: runs/victim_digits
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.TriggerPictures
    - class_path: ibau_lightning.callbacks.ExportWeights
      init_args: {path: victims/digits_badnets.pt}
