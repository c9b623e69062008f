# The paper's training: 50 epochs of Adam at a constant rate of 0.05.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.VictimModule
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.05}
    scheduler:
      class_path: torch.optim.lr_scheduler.ConstantLR
      init_args: {factor: 1.0}
data:
  class_path: ibau_lightning.PoisonedDataModule
  init_args:
    dataset: cifar10
    attack: badnets
    poison_ratio: 0.2
trainer:
  max_epochs: 50
  default_root_dir: runs/victim_paper
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.TriggerPictures
    - class_path: ibau_lightning.callbacks.ExportWeights
      init_args: {path: victims/cifar10_badnets_paper.pt}
