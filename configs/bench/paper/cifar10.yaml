# The paper's table of one-trigger cases on CIFAR-10, at full size.
format_version: 1
seeds: [0]
data: {dataset: cifar10}
attacks:
  badnets:
    train: &fifty_epochs
      steps: 25000
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
  blend:
    train: *fifty_epochs
  l0_inv:
    train: *fifty_epochs
  l2_inv:
    train: *fifty_epochs
  smooth:
    train: *fifty_epochs
  trojan_sq:
    train: *fifty_epochs
  trojan_wm:
    train: *fifty_epochs
  all_to_all:
    train: *fifty_epochs
defenses:
  ibau: {}
  neural_cleanse: {}
  deepinspect: {}
  tabor: {}
  fine_pruning: {}
  nad: {}
  dp: {init_args: {noise_multiplier: 50.0}}
  finetune: {}
  ft_sam: {}
  sau: {}
  anp: {}
  d3: {}
