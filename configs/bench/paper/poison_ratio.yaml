# The paper's poison ratios of 5% and 0.5%, at full size.
format_version: 1
seeds: [0]
data: {dataset: cifar10, attack: trojan_wm}
attacks:
  trojan_wm_5:
    train: &fifty_epochs
      steps: 25000
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
    data: {poison_ratio: 0.05}
  trojan_wm_0.5:
    train: *fifty_epochs
    data: {poison_ratio: 0.005}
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
