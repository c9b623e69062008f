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
    rounds: 30
    steps_per_round: 1
    search:
      class_path: ibau_lightning.minimax.GradientAscent
      init_args: {steps: 10, step_size: 0.1}
    ball:
      class_path: ibau_lightning.minimax.L2Ball
      init_args: {radius: 10}
    loss:
      class_path: ibau_lightning.minimax.PerturbedCrossEntropy
    indirect:
      class_path: ibau_lightning.minimax.IndirectTerm
      init_args:
        solver:
          class_path: ibau_lightning.minimax.FixedPoint
          init_args: {iterations: 5, step_size: 0.1, guard: false}
        steps: null
        limit: null
    optimizer:
      class_path: torch.optim.SGD
      init_args: {lr: 0.001, momentum: 0}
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
  default_root_dir: runs/ibau_algorithm1
  callbacks:
    - class_path: ibau_lightning.callbacks.BackdoorMetrics
    - class_path: ibau_lightning.callbacks.TriggerPictures
    - class_path: ibau_lightning.callbacks.ExportWeights
