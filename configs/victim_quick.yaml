# A BadNets victim in minutes on a CPU: four epochs of Muon, without dropout.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.VictimModule
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
      init_args: {dropout: false}
data:
  class_path: ibau_lightning.PoisonedDataModule
  init_args:
    dataset: cifar10
    attack: badnets
    poison_ratio: 0.2
trainer:
  max_epochs: 4
  default_root_dir: runs/victim_quick
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.TriggerPictures
    - class_path: ibau_lightning.callbacks.ExportWeights
      init_args: {path: victims/cifar10_badnets.pt}
