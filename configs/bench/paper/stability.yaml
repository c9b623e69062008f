# The paper's 20 runs of I-BAU and of the naive method, at full size. See curves.png.
format_version: 1
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]
data: {dataset: cifar10}
attacks:
  badnets:
    train: &fifty_epochs
      steps: 25000
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
defenses:
  ibau_paper: {}
  ibau: {}
  ibau_algorithm1: {}
  ibau_released: {}
  uap_training: {}
