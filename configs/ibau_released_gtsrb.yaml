# One round of the procedure in the authors' released code, with its GTSRB settings.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.IBAUModule
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
      init_args: {num_classes: 43}
    weights: victims/gtsrbbadnets_8_02_ckpt.pth
    recipe: released
    search:
      class_path: ibau_lightning.minimax.GradientAscent
      init_args: {step_size: 1.0, optimizer: torch.optim.Adam, clip: true}
    loss:
      class_path: ibau_lightning.minimax.PerturbedCrossEntropy
      init_args: {clip: true}
data:
  class_path: ibau_lightning.PoisonedDataModule
  init_args:
    dataset: gtsrb
    attack: badnets
trainer:
  default_root_dir: runs/ibau_released_gtsrb
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.TriggerPictures
    - class_path: ibau_lightning.callbacks.ExportWeights
