# One round of the procedure in the authors' released code, with its CIFAR-10 settings.
format_version: 1
seed_everything: 0
model:
  class_path: ibau_lightning.IBAUModule
  init_args:
    model:
      class_path: ibau_lightning.models.SmallVGG
    weights: victims/cifar10_badnets.pt
    rounds: 1
    steps_per_round: 50
    search:
      class_path: ibau_lightning.minimax.GradientAscent
      init_args:
        steps: 50
        step_size: 10.0
        optimizer: torch.optim.SGD
        clip: false
        penalty: 0.001
        project_each_step: false
        own_predictions: true
        fixed_hessian_batch: true
        in_order: true
    loss:
      class_path: ibau_lightning.minimax.PerturbedCrossEntropy
      init_args: {perturbed: 1, clip: false, in_order: true}
    indirect:
      class_path: ibau_lightning.minimax.IndirectTerm
      init_args:
        solver:
          class_path: ibau_lightning.minimax.FixedPoint
          init_args: {iterations: 5, step_size: 0.1, guard: false}
        steps: null
        limit: null
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.001}
    scheduler:
      class_path: torch.optim.lr_scheduler.ConstantLR
      init_args: {factor: 1.0}
    max_accuracy_drop: null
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
